// Recordings on one time axis that zooms and pans. Times are seconds from a recording's first sample, and
// heights are pixels. Whatever a user has named reaches the page as textContent, and never as HTML.
"use strict";

const PALETTE = ["#2f7ed8", "#f28e2b", "#3aa655", "#e15759", "#9467bd", "#17b2c4", "#e377c2", "#b5a617", "#9c755f",
  "#1b4f9c", "#b85c00", "#146c43", "#a01f3c", "#5b3a94", "#0d7377", "#a33f8f", "#7fb800", "#6b8e9f"];
const NOTHING = "#8b94a5", SIGNAL = "#39465e", WRONG = "#d62728";
const MISSING = 65535, AXIS = 26, ROW = 24, MOST_ROWS = 3, CHANCES = 56, FEWEST_SAMPLES = 8;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function placed(node, box) {
  for (const [side, pixels] of Object.entries(box)) node.style[side] = `${pixels}px`;
  return node;
}

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

/** Follows a pressed pointer until it is let go. */
function follow(node, down, moved, ended = () => {}) {
  node.setPointerCapture(down.pointerId);
  const over = new AbortController(), options = { signal: over.signal };
  node.addEventListener("pointermove", moved, options);
  node.addEventListener("lostpointercapture", () => { over.abort(); ended(); }, options);
}

/** What Outline.for_viewer packs. */
class Outline {
  constructor(packed) {
    const codes = (text) => new Uint16Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
    Object.assign(this, packed, { high: codes(packed.high) });
    this.low = packed.low ? codes(packed.low) : this.high;
    this.times ??= Float64Array.from({ length: this.count }, (_, row) => this.start + row * this.step);
  }

  /** A channel's runs without a gap, each with times and shares of its limits, and no finer than a pixel. */
  runs(channel, start, end, pixels) {
    const { times, count } = this, pixel = (end - start) / pixels, runs = [];
    let row = Math.max(0, times.findIndex((time) => time >= start) - 1), run = null, column = NaN, gap = null;
    for (; row < count && !(times[row - 1] > end); row++) {
      const low = this.low[channel * count + row] / MISSING, high = this.high[channel * count + row] / MISSING;
      if (high === 1) { gap ??= times[row]; continue; }
      if (!run || times[row] - (gap ?? Infinity) > pixel / 2) runs.push(run = { times: [], lows: [], highs: [] });
      gap = null;
      const last = run.times.length - 1, before = column;
      column = Math.floor(times[row] / pixel + 1e-6);
      if (last >= 0 && column === before) {
        run.lows[last] = Math.min(run.lows[last], low);
        run.highs[last] = Math.max(run.highs[last], high);
      } else {
        run.times.push(times[row]);
        run.lows.push(low);
        run.highs.push(high);
      }
    }
    return runs;
  }

  /** The stretches in which no channel has a value. */
  gaps(end) {
    const gaps = [];
    for (let row = 0; row < this.count; row++) {
      if (!this.limits.every((_, channel) => this.high[channel * this.count + row] === MISSING)) continue;
      const until = this.times[row + 1] ?? end;
      if (gaps.at(-1)?.[1] === this.times[row]) gaps.at(-1)[1] = until;
      else gaps.push([this.times[row], until]);
    }
    return gaps;
  }
}

/** A subclass can override ``fetch`` to get each view's outlines, and ``pressed`` to do more than pan. */
class Viewer {
  /** For recordings that bring their own outlines, as in a report. */
  static async of(root, { activities, recordings }) {
    const viewer = window.viewer = new Viewer(root);
    await viewer.ready;
    Object.assign(viewer, { activities, recordings });
    viewer.show(recordings[0]);
  }

  constructor(root) {
    Object.assign(this, { root, activities: [], recordings: [], view: [0, 1], outlines: {}, boxes: [] });
    const part = (name, tag = "div", ...children) => this[name] = element(tag, { className: name }, ...children);
    const button = (text, title, onclick) => element("button", { textContent: text, title, onclick });
    this.search = element("input", { type: "search", placeholder: "Find a recording", oninput: () => this.drawList() });
    this.scrollBar = element("div", { className: "scroll-bar", title: "Drag to move along" }, part("thumb"));
    part("head", "div", part("title", "strong"), part("where", "small"),
      button("−", "Zoom out (-)", () => this.zoom(2)), button("+", "Zoom in (+, or scroll)", () => this.zoom(0.5)),
      button("Whole", "Show the whole recording", () => this.look(0, Infinity)));
    part("stage", "div", part("gutter"), part("area", "div", part("plot"), part("overlay", "div", part("names"), part("tip"))));
    root.classList.add("wsar");
    root.append(element("nav", {}, this.search, part("list")),
      part("main", "main", this.head, this.stage, this.scrollBar, part("legend")));
    this.tip.hidden = true;
    this.ready = this.embed();
  }

  async embed() {
    await Bokeh.embed.embed_item(PLOT, this.plot);
    this.model = (name) => Bokeh.documents[0].get_model_by_name(name);
    const axis = this.model("plot").below[0];
    axis.formatter.doFormat = (ticks) => ticks.map((tick) =>
      this.recording ? this.clock(tick / 1000 - this.recording.origin, (ticks[1] - ticks[0]) / 1000) : "");
    new ResizeObserver(() => this.recording && this.look(...this.view)).observe(this.area);
    const { overlay, scrollBar } = this;
    overlay.addEventListener("wheel", (event) => {
      if (event.deltaY > 0 && this.span >= this.recording.seconds) return;  // The page scrolls on.
      event.preventDefault();
      const pixels = (event.deltaMode ? 30 : 1) * (event.deltaX + event.deltaY);
      if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.pan(pixels / overlay.clientWidth);
      else this.zoom(Math.exp(pixels / 300), this.timeAt(event));
    }, { passive: false });
    overlay.onpointerdown = (event) => event.button === 0 ? this.pressed(event) : this.drag(event);
    overlay.onpointermove = (event) => this.hover(event);
    overlay.onpointerleave = () => this.tip.hidden = true;
    scrollBar.onpointerdown = (down) => {
      const move = (event) => this.centre((event.clientX - scrollBar.getBoundingClientRect().left)
        / scrollBar.clientWidth * this.recording.seconds);
      move(down);
      follow(scrollBar, down, move);
    };
  }

  get span() { return this.view[1] - this.view[0]; }
  get lanes() { return this.recording.lanes; }

  colour(name) {
    return name === undefined ? NOTHING : PALETTE[Math.max(0, this.activities.indexOf(name)) % PALETTE.length];
  }

  /** A time on the recording's own clock, to about ``step`` seconds. */
  clock(time, step, whole = false) {
    const seconds = this.recording.origin + time, digits = clamp(Math.ceil(-Math.log10(step) - 0.01) || 0, 0, 3);
    const stamp = new Date(Math.round(Math.abs(seconds) * 10 ** digits) * 10 ** (3 - digits)).toISOString();
    const fraction = digits ? stamp.slice(19, 20 + digits) : "", day = stamp.slice(0, 10);
    if (this.recording.dated) {
      const hour = stamp.slice(11, step >= 60 ? 16 : 19) + fraction;
      return whole ? `${day} ${hour}` : hour === "00:00" ? day : hour;
    }
    const hours = Math.floor(Date.parse(stamp) / 3.6e6);
    return (seconds < 0 ? "−" : "") + (hours ? `${hours}:` : "") + stamp.slice(14, 19) + fraction;
  }

  timeAt(event) {
    const share = (event.clientX - this.overlay.getBoundingClientRect().left) / this.overlay.clientWidth;
    return clamp(this.view[0] + share * this.span, 0, this.recording.seconds);
  }

  pixel(time) { return (time - this.view[0]) / this.span * this.overlay.clientWidth; }

  /** The mark under a pointer; a moment before a stretch that holds it. */
  boxAt(event) {
    const { left, top } = this.overlay.getBoundingClientRect(), x = event.clientX - left, y = event.clientY - top;
    const near = this.boxes.filter((box) => y >= box.top && y <= box.top + ROW
      && x >= this.pixel(box.mark.start) - 6 && x <= this.pixel(box.mark.end) + 6);
    const miss = ({ mark }) => mark.start === mark.end ? -1 : Math.max(this.pixel(mark.start) - x, x - this.pixel(mark.end), 0);
    return near.sort((a, b) => miss(a) - miss(b))[0];
  }

  words(mark) {
    const names = mark.names.join(mark.kind === "log" ? " → " : ", ") || "nothing";
    return ["bag", "log", "start", "end"].includes(mark.kind) ? `${mark.kind}: ${names}` : names;
  }

  hover(event) {
    const mark = this.boxAt(event)?.mark, step = this.span / this.overlay.clientWidth, x = this.pixel(this.timeAt(event));
    const times = mark ? [...new Set([mark.start, mark.end])] : [this.timeAt(event)];
    this.tip.textContent = (mark ? `${this.words(mark)}${mark.note ? ` (${mark.note})` : ""}\n` : "")
      + times.map((time) => this.clock(time, step)).join(" to ");
    this.tip.hidden = false;
    placed(this.tip, { left: Math.min(x + 12, this.overlay.clientWidth - this.tip.offsetWidth),
      top: Math.max(0, event.offsetY - this.tip.offsetHeight - 10) });
  }

  pressed(event) { this.drag(event); }

  drag(down, ended) {
    const [start, end] = this.view;
    follow(this.overlay, down, (event) => {
      const by = (down.clientX - event.clientX) / this.overlay.clientWidth * (end - start);
      this.look(start + by, end + by);
    }, ended);
  }

  pan(share) { this.look(this.view[0] + share * this.span, this.view[1] + share * this.span); }
  centre(time, span = this.span) { return this.look(time - span / 2, time + span / 2); }

  zoom(factor, around = this.view[0] + this.span / 2) {
    factor = Math.max(factor, FEWEST_SAMPLES / this.recording.rate / this.span);
    return this.look(...this.view.map((time) => around + (time - around) * factor));
  }

  show(recording, start = 0, end = Infinity) {
    Object.assign(this, { recording, outlines: {} });
    this.drawList();
    return this.look(start, end);
  }

  open(name) { return this.show(this.recordings.find((one) => one.name === name)); }

  async fetch() {
    const { signal, chances } = this.recording;
    return this.recording.unpacked ??= { signal: new Outline(signal), chances: chances && new Outline(chances) };
  }

  /** What is at hand is drawn at once. One request is under way at a time, and the last is for the last view. */
  look(start, end) {
    const span = Math.min(end - start, this.recording.seconds), first = clamp(start, 0, this.recording.seconds - span);
    Object.assign(this, { view: [first, first + span], stale: true });
    this.draw();
    return this.fetching ??= this.catchUp().finally(() => this.fetching = null);
  }

  async catchUp() {
    while (this.stale) {
      this.stale = false;
      const { name } = this.recording, outlines = await this.fetch();
      if (name !== this.recording.name || outlines === this.outlines) continue;
      this.outlines = outlines;
      this.draw();
    }
  }

  drawList() {
    const wanted = this.search.value.toLowerCase();
    this.list.replaceChildren(...this.recordings.filter(({ name }) => name.toLowerCase().includes(wanted)).map((one) =>
      element("button", { title: one.name, ariaCurrent: one.name === this.recording?.name, onclick: () => this.open(one.name) },
        element("span", {}, one.name), element("small", {}, [duration(one.seconds), one.note].filter(Boolean).join(" · ")))));
    this.legend.replaceChildren(...this.activities.map((name) =>
      element("span", {}, element("i", { style: `background:${this.colour(name)}` }), name)));
  }

  /** Stretches that overlap get rows of their own. */
  arranged(lane) {
    if (!lane.rows) {
      const ends = [];
      lane.marks.sort((a, b) => a.start - b.start);
      lane.rows = lane.marks.map(({ start, end }) => {
        const free = ends.findIndex((until) => until <= start + 1e-3);
        const row = Math.min(free < 0 ? ends.length : free, MOST_ROWS - 1);
        ends[row] = Math.max(end, ends[row] ?? end);
        return row;
      });
      lane.height = ROW * Math.max(1, ends.length) + 6;
    }
    return lane;
  }

  drawSignal(paint, bottom) {
    const { signal } = this.outlines, pixels = this.overlay.clientWidth, { unworn, channels } = this.recording;
    const stripe = ([start, end], colour, text) => {
      paint.box(start, end, 0, bottom, colour, 0.3);
      paint.text(text, start, end, 2);
    };
    const gaps = signal?.gaps(this.recording.seconds).filter(([start, end]) => end - start > this.span / pixels / 2) ?? [];
    gaps.filter(([start, end]) => !unworn.some(([from, until]) => from < (start + end) / 2 && (start + end) / 2 < until))
      .forEach((gap) => stripe(gap, "#aab2c0", "no data"));
    unworn.forEach((span) => stripe(span, "#e8c468", "not worn"));
    const height = bottom / (signal?.limits.length ?? 1);
    signal?.limits.forEach((limits, channel) => {
      const y = (share) => height * (channel + 1 - share), range = limits.map((limit) => Number(limit.toPrecision(2)));
      paint.title(channels[(signal.first ?? 0) + channel], height > 30 ? range.join(" to ") : "", y(1), height);
      for (const run of signal.runs(channel, ...this.view, pixels)) paint.run(run, y, SIGNAL);
    });
  }

  drawLane(paint, lane, top) {
    const pixel = this.span / this.overlay.clientWidth, drawn = new Set();
    paint.title(lane.title, lane.note, top, lane.height - 4);
    paint.box(...this.view, top, top + lane.height - 6, "#dfe4ec", 0.35);
    lane.marks.forEach((mark, place) => {
      const { start, end, kind, names } = mark, y = top + ROW * lane.rows[place];
      if (end < this.view[0] || start > this.view[1]) return;
      const key = [Math.round(start / pixel), Math.round(end / pixel), y, names].join();
      if (drawn.has(key)) return;  // A week has far more marks than pixels.
      drawn.add(key);
      this.boxes.push({ mark, lane, top: y });
      const vague = kind === "bag" || kind === "log";
      const colour = kind === "wrong" ? WRONG : this.colour(vague && names.length > 1 ? undefined : names[0]);
      if (start === end) {
        paint.box(start, end, kind === "tap" ? 0 : y, y + ROW, colour, kind === "tap" ? 0.3 : 1);
        return paint.dot(start, y + ROW / 2, colour, kind === "tap" ? "circle" : "diamond", 12);
      }
      paint.box(start, end, y + 2, y + ROW - 2, colour, vague ? 0.22 : kind === "count" ? 0.3 + 0.3 * (place % 2) : 0.5);
      if (kind !== "count") paint.text(this.words(mark) + (kind === "segment" ? ` · ${mark.note}` : ""), start, end, y + 2);
    });
  }

  drawChances(paint, chances, top) {
    paint.title("Probability", "0 to 1", top, CHANCES);
    chances.limits.forEach((_, column) => {
      for (const run of chances.runs(column, ...this.view, this.overlay.clientWidth / 2)) {
        const y = (share) => top + 3 + (CHANCES - 5) * (1 - share);
        paint.line(run.times, run.highs.map(y), this.colour((chances.names ?? this.activities)[column]));
      }
    });
  }

  get chances() { return this.outlines.chances; }

  draw() {
    const { recording, view, chances } = this, height = this.area.clientHeight - AXIS, paint = new Paint(this);
    const lanes = this.lanes.map((lane) => this.arranged(lane));
    let top = height - (chances ? CHANCES : 0) - lanes.reduce((sum, lane) => sum + lane.height, 0);
    this.boxes = [];
    this.drawSignal(paint, top - 6);
    for (const lane of lanes) {
      this.drawLane(paint, lane, top);
      top += lane.height;
    }
    if (chances) this.drawChances(paint, chances, top);
    paint.finish(height);
    this.title.textContent = recording.name;
    this.where.textContent = `${duration(this.span)} from ${this.clock(view[0], this.span / 100, true)}`;
    this.thumb.style.left = `min(${100 * view[0] / recording.seconds}%, 100% - 10px)`;
    this.thumb.style.width = `${100 * this.span / recording.seconds}%`;
  }
}

/** Gathers one drawing, and hands its shapes to Bokeh and its words to the page. */
class Paint {
  constructor(viewer) {
    Object.assign(this, { viewer, titles: [], texts: [], shapes: { boxes: [], areas: [], lines: [], dots: [] } });
    this.x = (time) => 1000 * (viewer.recording.origin + time);
  }

  box(start, end, top, bottom, colour, alpha) {
    const { view, span } = this.viewer;
    const [left, right] = [start, end].map((time) => this.x(clamp(time, view[0] - span, view[1] + span)));
    this.shapes.boxes.push({ left, right, top, bottom, colour, alpha });
  }

  dot(time, y, colour, marker, size) { this.shapes.dots.push({ x: this.x(time), y, colour, marker, size, alpha: 1 }); }
  line(times, ys, colour) { this.shapes.lines.push({ xs: times.map(this.x), ys, colour, alpha: 1 }); }

  /** A band where a pixel holds many samples, a line where it holds one, and dots where they are far apart. */
  run({ times, lows, highs }, y, colour) {
    if (lows.some((low, row) => low !== highs[row])) {
      const xs = times.map(this.x), ys = [...highs, ...lows.reverse()].map(y);
      return this.shapes.areas.push({ xs: [...xs, ...xs.toReversed()], ys, colour, alpha: 0.9 });
    }
    this.line(times, highs.map(y), colour);
    if (times.length > 1 && this.viewer.pixel(times[1]) - this.viewer.pixel(times[0]) < 10) return;
    times.forEach((time, row) => this.dot(time, y(highs[row]), colour, "circle", 3));
  }

  text(text, start, end, top) {
    const [left, right] = [start, end].map((time) => clamp(this.viewer.pixel(time), 0, this.viewer.overlay.clientWidth));
    if (right - left > 36) this.texts.push(placed(element("span", {}, text), { left, top, width: right - left }));
  }

  title(title, note, top, height) {
    this.titles.push(placed(element("div", { title }, element("span", {}, title), element("small", {}, note ?? "")), { top, height }));
  }

  finish(height) {
    const { viewer } = this, plot = viewer.model("plot");
    plot.x_range.setv({ start: this.x(viewer.view[0]), end: this.x(viewer.view[1]) });
    plot.y_range.setv({ start: height, end: 0 });
    for (const [name, rows] of Object.entries(this.shapes)) {
      const source = viewer.model(name), columns = source.columns();
      source.data = Object.fromEntries(columns.map((column) => [column, rows.map((row) => row[column])]));
    }
    viewer.gutter.replaceChildren(...this.titles);
    viewer.names.replaceChildren(...this.texts);
  }
}
