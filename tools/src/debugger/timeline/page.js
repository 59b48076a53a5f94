// Draws a timeline. Times are nanoseconds. Text from the trace is only ever set as text.

/**
 * @typedef {keyof typeof KINDS} Kind
 * @typedef {{lock: string, obtains: number, waits: number, waited: number, longest_wait: number,
 *   held: number, longest_hold: number}} Contention
 * @typedef {{from: number, to: number, depth: number, time: number, label: string}} Handover
 *   A held spin lock passes from one CPU's lane to another's.
 * @typedef {{title: string, note: string, cpu: number, time: number, start: number, end: number}} SpinHighlight
 *   Something that a CPU did at a time, between the start of a spin and the release of its lock.
 * @typedef {{cpu: number, time: number, back_to: number, label: string}} Rollback
 *   At a time, a CPU puts a job back as it was at an earlier one.
 * @typedef {object} Data
 * @property {string} title
 * @property {number} events
 * @property {number} overwritten
 * @property {number} end
 * @property {number[]} cpus
 * @property {[number, number][]} detailed When fast paths were recorded.
 * @property {Contention[]} locks
 * @property {string[]} texts What the labels and details below are indexes into.
 * @property {[Kind, number, number, number, number, number, number][]} spans
 *   Kind, CPU, depth, start, duration, label, detail.
 * @property {[number, number, number, number, number][]} arrows From, to, sent, taken, label.
 * @property {Handover[]} handovers
 * @property {SpinHighlight[]} highlights
 * @property {Rollback[]} rollbacks
 * @typedef {{kind: Kind, start: number, end: number, label: string, detail: string, colour: string}} Span
 * @typedef {{top: number, height: number, spans: Span[]}} Track A row of a lane, for one kind.
 */

/** For each kind of span: where it lies in its lane, its colour, and its name in the legend. */
const KINDS = {
  run: { top: 34, height: 26, colour: "#9cc3ee", legend: "work (a colour for each name)" },
  lost: { top: 34, height: 26, colour: "#f08cc4", legend: "work that is thrown away" },
  idle: { top: 34, height: 26, colour: "#e9ecf0", legend: "idle" },
  dead: { top: 34, height: 26, colour: "#aab0ba", legend: "offline" },
  phase: { top: 34, height: 26, colour: "#f5a9a0", legend: "phase of recovery" },
  adoption: { top: 18, height: 15, colour: "#d9b8f2", legend: "acting as a dead CPU" },
  spin: { top: 70, height: 14, colour: "#f2784b", legend: "spinning" },
  hold: { top: 70, height: 14, colour: "#ffd166", legend: "spin lock held" },
  own: { top: 103, height: 5, colour: "#c9a227", legend: "LOCAL or CMS held" },
  suspension: { top: 110, height: 5, colour: "#8a5a44", legend: "suspended for one" },
  interruption: { top: 61, height: 7, colour: "#475569", legend: "interruption or minor signal" },
  milestone: { top: 15, height: 19, colour: "#6b21a8", legend: "" },
  checkpoint: { top: 15, height: 53, colour: "#15803d", legend: "checkpoint" },
  death: { top: 15, height: 53, colour: "#c81e1e", legend: "death" },
};
const [GUTTER, AXIS, LANE, DEEPEST, ARROW] = [58, 24, 120, 1, "#1558b0"];
const HANDOVER = "#8a5a00";
const ROLLBACK = "#a3155f";
/** The kinds that are drawn as a mark, with their label at its top. */
const MARKS = ["milestone", "checkpoint", "death"];
const HIGHLIGHT = "#0f766e";
/** What a lock's bar says before the lock's name, if it has room. @type {Partial<Record<Kind, string>>} */
const VERBS = { hold: "holds ", spin: "spins for " };
const [NARROWEST, STORY_ROWS] = [200, 300];

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {Data} */
const data = JSON.parse(element("data").textContent ?? "");
const canvas = /** @type {HTMLCanvasElement} */ (element("lanes"));
const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
const view = { start: 0, length: 1 };
let [width, drawPending] = [1, false];

/** @param {number} cpu */
const laneTop = (cpu) => AXIS + data.cpus.indexOf(cpu) * LANE;
/** @param {Kind} kind @param {number} cpu @param {number} depth */
const rowTop = (kind, cpu, depth) => laneTop(cpu) + KINDS[kind].top + Math.min(depth, DEEPEST) * (KINDS[kind].height + 1);
/** @param {number} time */
const toX = (time) => GUTTER + ((time - view.start) / view.length) * (width - GUTTER);
/** @param {number} x */
const toTime = (x) => view.start + ((x - GUTTER) / (width - GUTTER)) * view.length;
/** @param {number} count */
const counted = (count) => count.toLocaleString("en");

/** @param {number} time */
function duration(time) {
  if (time >= 1e9) return `${(time / 1e9).toFixed(2)} s`;
  return time >= 1e6 ? `${(time / 1e6).toFixed(2)} ms` : `${(time / 1e3).toFixed(1)} µs`;
}

/** @param {number} time @param {number} precision */
function moment(time, precision = 1000) {
  return `${(time / 1e6).toFixed(Math.max(0, Math.ceil(6 - Math.log10(precision) - 1e-9)))} ms`;
}

/** Greens and blues, so that work is never taken for a lock or a failure. @param {string} name */
function colourOf(name) {
  const hash = [...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 9973, 7);
  return `hsl(${95 + ((hash * 47) % 140)} 55% ${72 + (hash % 3) * 5}%)`;
}

/** @returns {Track[]} In the order in which they are drawn. */
function makeTracks() {
  /** @type {Map<number, Track>} */
  const tracks = new Map();
  const [order, colours] = [Object.keys(KINDS), data.texts.map(colourOf)];
  for (const [kind, cpu, depth, start, length, label, detail] of data.spans) {
    const look = KINDS[kind];
    const top = rowTop(kind, cpu, depth);
    const key = order.indexOf(kind) * 10000 + top;
    const track = tracks.get(key) ?? { top, height: look.height, spans: [] };
    const colour = kind === "run" ? colours[label] : look.colour;
    const texts = { label: data.texts[label], detail: data.texts[detail] };
    track.spans.push({ kind, start, end: start + length, colour, ...texts });
    tracks.set(key, track);
  }
  return [...tracks].sort(([a], [b]) => a - b).map(([, track]) => track);
}

const tracks = makeTracks();
const story = tracks
  .flatMap((track) => track.spans.filter(({ kind }) => kind === "milestone" || kind === "death"))
  .sort((a, b) => a.start - b.start);

function drawBackground() {
  const height = AXIS + data.cpus.length * LANE;
  pen.fillStyle = "#f4f0e6";
  pen.fillRect(GUTTER, AXIS, width, height);
  pen.fillStyle = "#fff";
  for (const [start, end] of data.detailed) {
    const left = Math.max(toX(start), 0);
    pen.fillRect(left, AXIS, Math.max(Math.min(toX(end), width) - left, 0), height);
  }
  const rough = (view.length * 130) / width;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  for (let n = Math.ceil(view.start / step); toX(n * step) < width; n++) {
    pen.fillStyle = "#e2e5ea";
    pen.fillRect(Math.round(toX(n * step)), 6, 1, height);
    pen.fillStyle = "#566070";
    pen.fillText(moment(n * step, step), toX(n * step) + 4, 12);
  }
}

/** Paints each pixel about once, however many spans lie in it. @param {Track} track */
function drawTrack({ top, height, spans }) {
  let [painted, written] = [0, 0];
  for (const { kind, start, end, label, colour } of spans) {
    // A bar is cut to the screen, so its label is in view wherever it begins.
    const [left, right] = [Math.max(toX(start), GUTTER), Math.min(toX(end), width)];
    if (left > width) break;
    if (right < GUTTER || right < painted) continue;
    pen.fillStyle = colour;
    const length = Math.max(right - left, kind === "death" || kind === "checkpoint" ? 2 : 1);
    pen.fillRect(left, top, length > 4 ? length - 1 : length, height);
    painted = Math.max(left + length, Math.floor(right) + 1);
    if (MARKS.includes(kind)) {
      if (left < written) continue;
      if (kind === "checkpoint") pen.fillText(label, left + 4, top + 10);
      else pen.fillText(label, left, top - 6);
      written = left + pen.measureText(label).width + 8;
    } else if (length > 20 && height > 10) {
      const choices = [(VERBS[kind] ?? "") + label, label];
      const text = choices.find((choice) => pen.measureText(choice).width + 6 < length);
      pen.fillStyle = "#1d2430";
      if (text) pen.fillText(text, left + 3, top + height / 2 + 1);
    }
  }
}

/** Adds an arrow to the pen's path. @param {number[]} ends From x and y, to x and y. */
function traceArrow([x0, y0, x1, y1]) {
  const angle = Math.atan2(y1 - y0, x1 - x0);
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  for (const side of [-0.4, 0.4]) {
    pen.moveTo(x1, y1);
    pen.lineTo(x1 - 8 * Math.cos(angle + side), y1 - 8 * Math.sin(angle + side));
  }
}

/** @param {Data["arrows"][number]} arrow */
function arrowEnds([from, to, sent, taken]) {
  const edge = from < to ? [60, 34] : [34, 60];
  return [toX(sent), laneTop(from) + edge[0], toX(taken), laneTop(to) + edge[1]];
}

function drawArrows() {
  /** @type {Map<number, number>} Where the last arrow between two CPUs began. */
  const last = new Map();
  pen.strokeStyle = ARROW;
  pen.beginPath();
  for (const arrow of data.arrows) {
    const [x0, y0, x1, y1] = arrowEnds(arrow);
    const pair = arrow[0] * 8 + arrow[1];
    if (x1 < GUTTER || x0 > width || Math.abs(x0 - (last.get(pair) ?? -99)) < 8) continue;
    last.set(pair, x0);
    traceArrow([x0, y0, x1, y1]);
  }
  pen.stroke();
}

/**
 * Writes on a coloured flag to the right of x, or to its left if there is no room.
 * @param {string} text @param {number} x @param {number} y @param {string} colour
 */
function drawFlag(text, x, y, colour) {
  const length = pen.measureText(text).width + 10;
  const left = x + length > width ? x - length : x;
  pen.fillStyle = colour;
  pen.fillRect(left, y - 8, length, 16);
  pen.fillStyle = "#fff";
  pen.fillText(text, left + 5, y + 1);
}

/** An arrow leads from the end of a lock's bar in one lane to its start in another. */
function drawHandovers() {
  pen.strokeStyle = HANDOVER;
  pen.lineWidth = 2.5;
  for (const { from, to, depth, time, label } of data.handovers) {
    const x = toX(time);
    if (x < GUTTER || x > width) continue;
    const bar = KINDS.hold.height;
    const fromTop = rowTop("hold", from, depth);
    const toTop = rowTop("hold", to, depth);
    pen.beginPath();
    traceArrow(from < to ? [x, fromTop, x, toTop] : [x, fromTop + bar, x, toTop + bar]);
    pen.stroke();
    drawFlag(label, x, fromTop + bar / 2, HANDOVER);
  }
}

/** An arrow leads back in time along the foot of the lane, from the rollback to its checkpoint. */
function drawRollbacks() {
  pen.strokeStyle = ROLLBACK;
  pen.lineWidth = 2.5;
  for (const { cpu, time, back_to, label } of data.rollbacks) {
    const [left, right] = [toX(back_to), toX(time)];
    if (right < GUTTER || left > width) continue;
    const foot = laneTop(cpu) + LANE - 22;
    pen.beginPath();
    pen.moveTo(right, laneTop(cpu) + KINDS.run.top);
    pen.lineTo(right, foot);
    traceArrow([right, foot, left, foot]);
    pen.stroke();
    // From afar, the flags would only hide each other.
    const isNear = time - back_to > view.length / 8;
    if (isNear && right < width) drawFlag(label, right, foot, ROLLBACK);
  }
}

/** A line runs down through the lock bars to a flag, at the foot of the lane. */
function drawHighlights() {
  for (const { note, cpu, time, start, end } of data.highlights) {
    const x = toX(time);
    // From afar, the flag would only hide other things.
    const isNear = end - start > view.length / 4;
    if (x < GUTTER || x > width || !isNear) continue;
    const top = laneTop(cpu) + KINDS.interruption.top;
    const foot = laneTop(cpu) + LANE - 11;
    pen.fillStyle = HIGHLIGHT;
    pen.fillRect(x - 1, top, 2, foot - top);
    drawFlag(note, x, foot, HIGHLIGHT);
  }
}

function draw() {
  drawPending = false;
  const [height, scale] = [AXIS + data.cpus.length * LANE, window.devicePixelRatio];
  width = Math.max(canvas.clientWidth, GUTTER + 1);
  canvas.style.height = `${height}px`;
  [canvas.width, canvas.height] = [width * scale, height * scale];
  pen.scale(scale, scale);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  drawBackground();
  for (const track of tracks) drawTrack(track);
  drawArrows();
  drawHandovers();
  drawHighlights();
  drawRollbacks();
  pen.clearRect(0, 0, GUTTER, height);
  pen.font = "bold 13px system-ui, sans-serif";
  for (const cpu of data.cpus) {
    pen.fillStyle = "#1d2430";
    pen.fillText(`CPU ${cpu}`, 0, laneTop(cpu) + 47);
    pen.fillStyle = "#c5cad3";
    pen.fillRect(0, laneTop(cpu) + LANE - 1, width, 1);
  }
}

/** @param {number} start @param {number} length */
function show(start, length) {
  const whole = Math.max(data.end, NARROWEST);
  view.length = Math.min(Math.max(length, NARROWEST), whole);
  view.start = Math.min(Math.max(start, 0), whole - view.length);
  element("range").textContent = `${duration(view.length)} from ${moment(view.start)}`;
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

/** @param {number} factor @param {number} fixed The time that stays where it is. */
function zoom(factor, fixed = view.start + view.length / 2) {
  const length = Math.max(view.length * factor, NARROWEST);
  show(fixed - ((fixed - view.start) * length) / view.length, length);
}

/** Shows a stretch of time, with a margin on each side. @param {number} start @param {number} end */
function showAround(start, end) {
  const length = end - start;
  show(start - length * 0.3, length * 1.6);
}

/** From a death until its recovery is over. @param {Span} death */
function showFailure(death) {
  const retirement = story.find(({ label, start }) => label === "retires" && start > death.start);
  let end = retirement?.start ?? data.end;
  // A slow end to the recovery must not squeeze the bars that lead up to a hand-over.
  const handover = data.handovers.find(({ time }) => time > death.start);
  if (handover) end = Math.min(end, death.start + 3 * (handover.time - death.start));
  showAround(death.start, end);
}

/** @param {number} x @param {number} y @returns {string} */
function describe(x, y) {
  const [time, slack] = [toTime(x), (2 * view.length) / width];
  /** @param {Span} span */
  const distance = ({ start, end }) => Math.max(start - time, time - end, 0);
  for (const arrow of data.arrows) {
    const [x0, y0, x1, y1] = arrowEnds(arrow);
    const along = ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2);
    const off = Math.hypot(x - x0 - along * (x1 - x0), y - y0 - along * (y1 - y0));
    if (along < 0 || along > 1 || !(off < 2)) continue;
    const delay = arrow[3] > arrow[2] ? `, taken ${duration(arrow[3] - arrow[2])} later` : "";
    return `${data.texts[arrow[4]]}\nat ${moment(arrow[2])}${delay}`;
  }
  const near = tracks
    .filter(({ top, height }) => y >= top && y < top + height)
    .flatMap(({ spans }) => spans.filter((span) => distance(span) <= slack));
  // An instant is never hit exactly, and is what the pointer is most likely after.
  const miss = (/** @type {Span} */ span) => distance(span) - (span.end > span.start ? 0 : slack);
  // Of two that lie in the same place, the later is drawn on top.
  const span = near.reverse().sort((a, b) => miss(a) - miss(b))[0];
  if (!span) return "";
  const length = span.end > span.start ? `, for ${duration(span.end - span.start)}` : "";
  return `${span.detail}\nat ${moment(span.start)}${length}`;
}

/** @param {PointerEvent} event */
function point(event) {
  const tip = element("tip");
  tip.textContent = event.buttons || event.offsetX < GUTTER ? "" : describe(event.offsetX, event.offsetY);
  tip.hidden = !tip.textContent;
  tip.style.left = `${Math.min(event.clientX + 14, window.innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${event.clientY + 16}px`;
}

function listen() {
  let grabbed = 0;
  canvas.onpointerdown = (event) => {
    grabbed = toTime(event.offsetX);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (event.buttons) show(view.start + grabbed - toTime(event.offsetX), view.length);
    point(event);
  };
  canvas.onpointerleave = () => {
    element("tip").hidden = true;
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    element("tip").hidden = true;
    const pixels = event.deltaMode ? 30 : 1;
    zoom(2 ** ((event.deltaY * pixels) / 250), toTime(event.offsetX));
    show(view.start + (event.deltaX * pixels * view.length) / width, view.length);
  };
  window.onkeydown = ({ key, ctrlKey, metaKey, altKey }) => {
    if (ctrlKey || metaKey || altKey) return;
    if (key === "+" || key === "=") zoom(0.5);
    if (key === "-") zoom(2);
    if (key === "ArrowLeft") show(view.start - view.length / 5, view.length);
    if (key === "ArrowRight") show(view.start + view.length / 5, view.length);
  };
  window.onresize = draw;
}

/** @param {string} label @param {() => void} action */
function addButton(label, action) {
  element("range").before(Object.assign(document.createElement("button"), { textContent: label, onclick: action }));
}

/** @param {string} table @param {string[]} cells */
function addRow(table, cells) {
  const row = /** @type {HTMLTableElement} */ (element(table)).tBodies[0].insertRow();
  for (const text of cells) row.insertCell().textContent = text;
  return row;
}

/** @param {string} colour @param {string} text */
function addLegend(colour, text) {
  const [item, swatch] = [document.createElement("span"), document.createElement("i")];
  swatch.style.background = colour;
  item.append(swatch, text);
  element("legend").append(item, " ");
}

function fillTables() {
  for (const lock of data.locks) {
    const times = [lock.waited, lock.longest_wait, lock.held, lock.longest_hold].map(duration);
    addRow("locks", [lock.lock, counted(lock.obtains), counted(lock.waits), ...times]);
  }
  for (const { start, detail } of story.slice(0, STORY_ROWS)) {
    addRow("story", [moment(start), detail]).onclick = () => {
      show(start - 5e5, 1e6);
      canvas.scrollIntoView({ block: "nearest" });
    };
  }
  if (story.length > STORY_ROWS) addRow("story", ["", `${counted(story.length - STORY_ROWS)} more are in the lanes.`]);
}

function main() {
  document.title = `vs2mp trace: ${data.title}`;
  element("title").textContent = data.title;
  element("summary").textContent =
    `${counted(data.events)} events in ${duration(data.end)}. Recording slows the kernel, so times are longer than they would be.`;
  element("overwritten").hidden = data.overwritten === 0;
  element("overwritten").textContent =
    `${counted(data.overwritten)} earlier events were overwritten: the table keeps only the latest.`;
  for (const { colour, legend } of Object.values(KINDS)) if (legend) addLegend(colour, legend);
  addLegend(ARROW, "signal");
  addLegend(HANDOVER, "a lock passes to a survivor");
  addLegend(ROLLBACK, "rollback");
  addLegend("#f4f0e6", "only IPL and recovery were recorded");
  fillTables();
  listen();

  const deaths = story.filter(({ kind }) => kind === "death");
  addButton("Zoom in", () => zoom(0.5));
  addButton("Zoom out", () => zoom(2));
  addButton("All", () => show(0, data.end));
  for (const death of deaths.slice(0, 8)) addButton(death.label, () => showFailure(death));
  for (const { title, start, end } of data.highlights) addButton(title, () => showAround(start, end));
  // A rollback to before the oldest entry cannot be shown whole.
  const rollbacks = data.rollbacks.filter(({ back_to }) => back_to > 0);
  for (const { label, back_to, time } of rollbacks.slice(0, 8)) addButton(label, () => showAround(back_to, time));
  const [start, end] = [data.detailed[0]?.[0] ?? 0, data.detailed.at(-1)?.[1] ?? data.end];
  if (rollbacks.length) showAround(rollbacks[0].back_to, rollbacks[0].time);
  else if (deaths.length) showFailure(deaths[0]);
  else if (data.highlights.length) showAround(data.highlights[0].start, data.highlights[0].end);
  else show(start, end - start);
}

main();
