// What lies around the plot: the prompt, the activities and their keys, training, and the video.
"use strict";

const KEYS = "123456789abcdefghijklmopqrstuvwxyz";  // 0 is nothing, and N the next question.
const viewer = window.viewer = new Labeller(byId("viewer")), video = byId("video");
let study, state, failure = null, saved = "", filmed = null;

const plural = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
const percent = (share) => `${Math.round(100 * share)}%`;

/** What to do next, and buttons for it. */
function advice() {
  const { asked, selection, cursor } = viewer, done = ["Done", () => viewer.letGo()];
  const labels = Object.values(state.by_recording).reduce((sum, count) => sum + count, 0);
  if (failure) return [failure];
  if (asked) {
    return [`${asked.check ? "Spot check: what" : "What"} is going on at the yellow line? Press its key, or 0 for nothing.`,
      ["Can't tell (?)", () => viewer.label(DONT_KNOW)], done];
  }
  if (!state.activities.length) return ["First name an activity that you want to find, on the right."];
  if (selection?.guessed) {
    return [`The model says ${viewer.words(selection)}. Accept it, press another activity's key, or drag it or its edges.`,
      ["Accept (Enter)", () => viewer.accept()]];
  }
  const remove = selection?.saved ? [["Delete", () => viewer.remove()]] : [];
  if (selection?.kind === "bag") return ["Press the key of each activity that happens somewhere in this bag, or 0 if none does.", ...remove, done];
  if (selection?.saved) return [`You said ${viewer.words(selection)}. Press another activity's key, or drag it or its edges.`, ...remove];
  if (selection) return ["Press the key of the activity that fills this stretch, or 0 for nothing."];
  if (cursor !== null) return ["Press the key of the activity that is going on here, or 0 for nothing."];
  if (state.rounds.length) return ["Press N to answer the model's questions, or click a prediction to accept or correct it. Then retrain."];
  return [labels ? "Tap each activity a few times, and some moments of nothing. Then train."
    : "Scroll to zoom in. Click in the middle of a bout, and press its activity's key."];
}

function drawPrompt() {
  if (!state) return;
  const [words, ...actions] = advice(), prompt = byId("prompt"), key = words + actions.length;
  prompt.className = failure ? "failed" : viewer.asked ? "asking" : "";
  if (prompt.dataset.key !== key) {
    prompt.dataset.key = key;
    prompt.replaceChildren(element("span", {}, words), ...actions.map(([text, onclick]) => element("button", { onclick }, text)));
  }
  byId("undo").disabled = !viewer.history.length;
  for (const button of byId("modes").querySelectorAll("button")) button.ariaPressed = button.dataset.mode === viewer.mode;
}

/** The parts that follow the open recording. */
function drawRecording() {
  const { about, name, channels } = viewer.recording, group = byId("group"), select = byId("channels");
  if (about && document.activeElement !== group) Object.assign(group, { value: about.group, disabled: about.group_is_given });
  if (about && document.activeElement !== byId("offset")) byId("offset").value = about.offset;
  if (filmed === name) return;
  filmed = name;
  const firsts = channels.map((_, place) => place).filter((place) => place % study.shown === 0);
  select.replaceChildren(...firsts.map((first) => new Option(`Channels ${first + 1} to ${Math.min(first + study.shown, channels.length)}`, first)));
  Object.assign(select, { hidden: firsts.length < 2, value: viewer.channel });
  byId("film").hidden = !viewer.recording.video;
  byId("unplayable").hidden = true;
  if (viewer.recording.video) video.src = `/video?name=${encodeURIComponent(name)}&${TOKEN}`;
  else video.pause();
}

function activityRow(name, key) {
  const swatch = element("kbd", { style: `background:${viewer.colour(name ?? undefined)}` }, key ?? "");
  const row = element("div", {}, element("button", { className: "activity", onclick: () => viewer.label(name) },
    swatch, element("span", {}, name ?? "nothing"), element("small", {}, new Map(Object.entries(state.by_activity)).get(name ?? "") ?? 0)));
  const edit = () => {
    const input = element("input", { value: name, ariaLabel: "New name", onblur: () => setTimeout(drawActivities) });
    input.onchange = () => { viewer.rename(name, input.value.trim() || null); input.blur(); };
    row.replaceChildren(input);
    input.select();
  };
  if (name !== null) row.append(element("button", { className: "rename", title: "Rename, or clear the name to remove it", onclick: edit }, "✎"));
  return row;
}

function drawActivities() {
  if (byId("activities").querySelector("input:focus")) return;
  byId("activities").replaceChildren(...state.activities.map((name, place) => activityRow(name, KEYS[place])), activityRow(null, "0"));
}

function drawTraining() {
  const { rounds, training: { stage, progress, error, predicted }, checks: [checked, wanted] } = state;
  const [bar, words] = byId("training").children;
  Object.assign(byId("retrain"), { disabled: Boolean(stage && !predicted), textContent: rounds.length ? "Retrain" : "Train" });
  byId("training").hidden = !stage;
  if (progress) bar.value = progress; else bar.removeAttribute("value");
  words.textContent = `${stage}. You can go on labelling.`;
  Object.assign(byId("failure"), { hidden: !error, textContent: `Training failed. Your labels are safe.\n${error}` });
  byId("rounds").hidden = !rounds.length;
  byId("rounds").tBodies[0].replaceChildren(...rounds.map(({ labels, score }, place) => {
    const none = stage && predicted && place === rounds.length - 1 ? "…" : score === null ? "needs two subjects" : "not scored";
    const said = score ? [percent(score.right), element("small", {}, ` trivial ${percent(score.trivial)}`)] : [element("small", {}, none)];
    return element("tr", {}, element("td", {}, place + 1), element("td", {}, labels), element("td", {}, ...said));
  }).slice(-8));
  byId("checked").textContent = wanted ? `${checked} of ${wanted} answered` : `${checked} answered`;
  for (const key of ["folder", "command"]) if (byId(key).textContent !== state[key]) byId(key).textContent = state[key];
}

/** Follows what this tab, another one, or training has changed. */
async function refresh() {
  const latest = await call("state");
  if (latest.changes < state?.changes) return;
  state = latest;
  drawTraining();
  const now = JSON.stringify([state.changes, state.by_activity]);
  if (now === saved) return;
  saved = now;
  viewer.activities = state.activities;
  const counts = new Map(Object.entries(state.by_recording));
  for (const one of viewer.recordings) one.note = counts.get(one.name) ? plural(counts.get(one.name), "label") : "";
  drawActivities();
  viewer.drawList();
  if (viewer.recording) await Promise.all([viewer.reload(), viewer.look(...viewer.view)]);
}

function fail(error) {
  failure = error.message;
  drawPrompt();
}

function onKey(event) {
  const { key } = event, ask = () => viewer.inTurn(() => viewer.ask(Boolean(viewer.blind)));
  if (event.target.matches("input, select") || event.altKey) return;
  const place = KEYS.indexOf(key.toLowerCase()), commanded = event.ctrlKey || event.metaKey;
  const action = commanded ? key === "z" && (() => viewer.undo()) : {
    "0": () => viewer.label(null), "?": () => viewer.label(DONT_KNOW), n: ask, N: ask,
    Enter: viewer.selection?.guessed && (() => viewer.accept()), Escape: () => viewer.letGo(),
    Delete: () => viewer.remove(), Backspace: () => viewer.remove(),
    ArrowLeft: () => viewer.pan(-0.25), ArrowRight: () => viewer.pan(0.25),
    "+": () => viewer.zoom(0.5), "=": () => viewer.zoom(0.5), "-": () => viewer.zoom(2),
    " ": viewer.recording.video && (() => video.paused ? video.play() : video.pause()),
  }[key] ?? (key.length === 1 && place in state.activities && (() => viewer.label(state.activities[place])));
  if (!action || (event.repeat && !/^(Arrow|[-+=])/.test(key))) return;
  event.preventDefault();
  action();
}

/** The cursor follows the video, and the view turns its page when the cursor leaves it. */
function followVideo() {
  if (!viewer.recording.video || !viewer.recording.about) return;
  const time = viewer.cursor = clamp(video.currentTime + viewer.recording.about.offset, 0, viewer.recording.seconds);
  if (time < viewer.view[0] || time > viewer.view[1]) viewer.centre(time + 0.4 * viewer.span);
  else viewer.draw();
  if (!video.paused) requestAnimationFrame(followVideo);
}

function wire() {
  let sought = false;  // By the page, whose cursor may lie outside the video.
  Object.assign(viewer, { onsaved: refresh, onerror: fail, onchange() { drawPrompt(); drawRecording(); } });
  viewer.onseek = (time) => {
    if (!viewer.recording.video) return;
    sought = true;
    video.currentTime = Math.max(0, time - (viewer.recording.about?.offset ?? 0));
  };
  video.onplay = followVideo;
  video.onseeked = () => { if (!sought && video.paused) followVideo(); sought = false; };
  video.onerror = () => byId("unplayable").hidden = false;
  const sends = (id, name, body) => byId(id).onchange = ({ target }) => {
    const sent = { name: viewer.recording.name, ...body(target) };
    viewer.inTurn(() => call(name, sent).then(refresh));
    target.blur();
  };
  sends("offset", "offset", (input) => ({ seconds: Number(input.value) }));
  sends("group", "group", (input) => ({ group: input.value }));
  byId("new").onchange = ({ target }) => {
    if (target.value.trim()) viewer.rename(null, target.value);
    target.value = "";
  };
  byId("channels").onchange = ({ target }) => {
    viewer.channel = Number(target.value);
    viewer.look(...viewer.view);
    target.blur();
  };
  byId("modes").onclick = ({ target }) => Object.assign(viewer, { mode: target.dataset.mode ?? viewer.mode, selection: null }).draw();
  byId("undo").onclick = () => viewer.undo();
  byId("retrain").onclick = () => viewer.inTurn(() => call("retrain").then(refresh));
  byId("question").onclick = () => viewer.inTurn(() => viewer.ask(false));
  byId("check").onclick = () => viewer.inTurn(() => viewer.ask(true));
  viewer.overlay.addEventListener("pointerdown", () => document.activeElement.blur());
  for (const type of ["pointerdown", "keydown"]) addEventListener(type, () => { failure = null; }, true);
  addEventListener("keydown", onKey);
  addEventListener("unhandledrejection", ({ reason }) => fail(reason));
}

(async () => {
  viewer.main.insertBefore(byId("tools"), viewer.stage);
  viewer.root.append(byId("panel"));
  viewer.legend.remove();
  byId("tools").hidden = byId("panel").hidden = false;
  [study] = await Promise.all([call("study"), viewer.ready]);
  viewer.recordings = study.recordings;
  wire();
  await refresh();
  await viewer.show(viewer.recordings[0]);
  document.body.dataset.ready = true;
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 700));
    await refresh().catch(fail);
  }
})();
