// The viewer, with a server behind it, and a pointer that makes and changes labels.
"use strict";

const byId = (id) => document.getElementById(id);
const TOKEN = `token=${encodeURIComponent(new URLSearchParams(location.search).get("token"))}`;
const DONT_KNOW = "?", CLICK_PIXELS = 4, EDGE_PIXELS = 6;

async function call(name, body = {}) {
  const response = await fetch(`/${name}?${TOKEN}`, { method: "POST", body: JSON.stringify(body) }).catch(() => {
    throw new Error("wsar-label has stopped, so nothing more can be saved. Earlier labels are safe.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

class Labeller extends Viewer {
  mode = "exact";
  channel = 0;
  cursor = null;  // Where a key taps.
  selection = null;  // A mark, with `saved` if it is a label already, or `guessed` if it is the model's.
  asked = null;  // The moment of a question or a spot check.
  history = JSON.parse(sessionStorage.history ?? "[]");  // The calls that undo each change.
  queue = Promise.resolve();
  onchange = () => {};

  get blind() { return this.asked?.check; }
  get lanes() { return (this.recording.lanes ?? []).filter((lane) => !(this.blind && lane.guessed)); }
  get chances() { return this.blind ? null : super.chances; }
  colour(name) { return super.colour(name === DONT_KNOW ? undefined : name); }

  async fetch() {
    const [start, end] = this.view, { name } = this.recording, bins = this.overlay.clientWidth;
    const { signal, chances } = await call("outlines", { name, start, end, bins, channel: this.channel });
    return { signal: new Outline(signal), chances: chances && new Outline(chances) };
  }

  async show(recording, ...view) {
    Object.assign(this, { cursor: null, selection: null, asked: null, channel: this.channel < recording.channels.length ? this.channel : 0 });
    await Promise.all([super.show(recording, ...view), this.reload()]);
  }

  async reload() {
    const { recording } = this, about = await call("recording", { name: recording.name });
    recording.about = about;
    recording.lanes = [
      about.earlier.length && { title: "Earlier labels", marks: about.earlier },
      { title: "Your labels", marks: about.labels, saved: true },
      about.segments && { title: "Model", marks: about.segments, guessed: true },
    ].filter(Boolean);
    this.draw();
  }

  draw() {
    super.draw();
    this.overlay.classList.toggle("marking", this.mode !== "pan" && !this.asked);
    this.onchange();
  }

  drawSignal(paint, bottom) {
    super.drawSignal(paint, bottom);
    const { selection, cursor, asked } = this, height = this.overlay.clientHeight;
    if (selection) {
      paint.box(selection.start, selection.end, 0, height, "#2456d6", 0.12);
      for (const edge of [selection.start, selection.end]) paint.box(edge, edge, 0, height, "#2456d6", 1);
    }
    if (cursor !== null) paint.box(cursor, cursor, 0, height, "#1c2330", 1);
    if (asked) {
      const half = 1.5 * this.span / this.overlay.clientWidth;
      paint.box(asked.time - half, asked.time + half, 0, height, "#f0a000", 0.8);
      paint.dot(asked.time, 7, "#f0a000", "inverted_triangle", 18);
    }
  }

  seek(time) {
    this.cursor = time;
    this.onseek?.(time);
  }

  /** A click puts the cursor or picks a mark. A drag marks a stretch, or moves a mark or its edge. */
  pressed(down) {
    const from = this.timeAt(down), box = this.boxAt(down);
    const picked = !this.asked && (box?.lane.saved || box?.lane.guessed) && box;
    let dragged = false;
    const far = (event) => dragged ||= Math.abs(event.clientX - down.clientX) > CLICK_PIXELS;
    if (!picked && (this.mode === "pan" || this.asked)) {
      this.drag(down);
      return follow(this.overlay, down, far, () => dragged || this.place(from));
    }
    if (!picked) {
      return follow(this.overlay, down, (event) => {
        if (!far(event)) return;
        const [start, end] = [from, this.timeAt(event)].sort((a, b) => a - b);
        Object.assign(this, { selection: { start, end, names: [], kind: this.mode }, cursor: null }).draw();
      }, () => dragged || this.place(from));
    }
    const { mark, lane } = picked, near = (edge) => Math.abs(this.pixel(mark[edge]) - this.pixel(from)) <= EDGE_PIXELS;
    const edge = this.pixel(mark.end) - this.pixel(mark.start) > 3 * EDGE_PIXELS && ["start", "end"].find(near);
    this.selection = { ...mark, ...lane.saved ? { saved: mark } : { kind: "exact", guessed: true } };
    this.seek(mark.start);
    this.draw();
    follow(this.overlay, down, (event) => {
      if (!far(event)) return;
      const by = clamp(this.timeAt(event) - from, -mark.start, this.recording.seconds - mark.end);
      const edges = edge ? [mark[edge === "start" ? "end" : "start"], this.timeAt(event)] : [mark.start + by, mark.end + by];
      const [start, end] = edges.sort((a, b) => a - b);
      Object.assign(this, { selection: { ...this.selection, start, end }, cursor: null }).draw();
    }, () => dragged && this.accept());
  }

  place(time) {
    this.selection = null;
    this.seek(time);
    this.draw();
  }

  letGo() { Object.assign(this, { selection: null, asked: null }).draw(); }

  /** Changes are made in turn, so that no quick key overtakes the one before it. */
  inTurn(work) {
    return this.queue = this.queue.then(work).catch((error) => this.onerror(error));
  }

  remember(...undoing) {
    this.history.push(undoing);
    sessionStorage.history = JSON.stringify(this.history.slice(-200));
  }

  async edit(name, remove, add) {
    const saved = await call("edit", { name, remove, add });
    this.remember("edit", { name, remove: saved, add: remove });
    await this.onsaved();
    return saved[0];
  }

  /** Saves the selection as ``renamed`` has it. A bag stays selected, since it may get more names. */
  accept(renamed = (names) => names) {
    const { selection, recording: { name } } = this;
    if (!selection) return;
    if (selection.kind !== "bag") this.selection = null;
    return this.inTurn(async () => {
      const { start, end, kind, saved } = selection, names = renamed(selection.names);
      const added = await this.edit(name, saved ? [saved] : [], [{ start, end, kind, names }]);
      Object.assign(selection, added, { saved: added });
      this.draw();
    });
  }

  /** ``activity`` is null for nothing. */
  label(activity) {
    const { asked, selection, cursor, recording: { name } } = this, names = activity === null ? [] : [activity];
    if (asked) {
      if (asked.answered) return;  // The next one is on its way, and has not been seen.
      asked.answered = true;
      const answer = { start: asked.time, end: asked.time, names, kind: asked.check ? "check" : "tap" };
      return this.inTurn(() => this.edit(name, [], [answer]).then(() => this.ask(asked.check)).finally(() => asked.answered = false));
    }
    if (activity === DONT_KNOW) return;
    if (selection?.kind === "bag" && activity !== null) {
      return this.accept((old) => old.includes(activity) ? old.filter((one) => one !== activity) : [...old, activity]);
    }
    if (selection) return this.accept(() => names);
    if (cursor === null) return this.onerror(new Error("First click the moment on the signal, or drag over a stretch."));
    return this.inTurn(() => {
      const there = this.recording.about.labels.filter((one) => one.kind === "tap" && Math.abs(one.start - cursor) < 2e-3);
      return this.edit(name, name === this.recording.name ? there : [], [{ start: cursor, end: cursor, names, kind: "tap" }]);
    });
  }

  remove() {
    const { selection, recording: { name } } = this;
    this.letGo();
    return this.inTurn(() => selection?.saved && this.edit(name, [selection.saved], []));
  }

  rename(old, name) {
    return this.inTurn(async () => {
      this.remember("rename", { old: await call("rename", { old, new: name }), new: old });
      await this.onsaved();
    });
  }

  undo() {
    return this.inTurn(async () => {
      if (!this.history.length) return;
      const [name, body] = this.history.pop();
      sessionStorage.history = JSON.stringify(this.history);
      await call(name, body);
      this.selection = null;
      if (this.asked) await this.ask(this.asked.check);
      else if (body.name && body.name !== this.recording.name) await this.open(body.name);
      await this.onsaved();
    });
  }

  async ask(check) {
    const moment = await call("ask", { check });
    if (!moment) {
      this.letGo();
      throw new Error(`There are no more ${check ? "spot checks" : "questions"}.`);
    }
    const { time, span } = moment;
    const shown = this.show(this.recordings.find(({ name }) => name === moment.recording), time - span / 2, time + span / 2);
    Object.assign(this, { asked: { time, check, answered: true } }).draw();  // Before a prediction can be painted.
    await shown;
    this.onseek?.(time);
    if (this.asked) this.asked.answered = false;
  }
}
