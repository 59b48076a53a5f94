// Draws the part of the timeline that is in view.

const [ARROW, WAKE, HANDOVER, ROLLBACK, HIGHLIGHT] = ["#1558b0", "#1d2430", "#8a5a00", "#a3155f", "#0f766e"];
const [INK, UNRECORDED] = ["#1d2430", "#f4f0e6"];
/** The kinds that are drawn as a mark, with their label at its top. */
const MARKS = ["milestone", "checkpoint", "death"];
/** What a bar says before its label, if it has room. @type {Partial<Record<Kind, string>>} */
const VERBS = { hold: "holds ", spin: "spins for ", wait: "waits ", turn: "runs on " };

const canvas = /** @type {HTMLCanvasElement} */ (element("lanes"));
const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
const view = { start: 0, length: 1 };
let [width, drawPending] = [1, false];

/** @typedef {{start: number, top: number, detail: string}} Mark */
/** The event that was last chosen in a table. @type {Mark | null} */
let marked = null;
/** The flags and arrows that are on the canvas now, with their details. */
const drawn = {
  /** @type {{left: number, right: number, y: number, detail: string}[]} */
  flags: [],
  /** @type {{ends: number[], detail: () => string}[]} */
  arrows: [],
};

/** @param {number} time */
const toX = (time) => GUTTER + ((time - view.start) / view.length) * (width - GUTTER);
/** @param {number} x */
const toTime = (x) => view.start + ((x - GUTTER) / (width - GUTTER)) * view.length;

function drawBackground() {
  pen.fillStyle = UNRECORDED;
  pen.fillRect(GUTTER, AXIS, width, HEIGHT);
  pen.fillStyle = "#fff";
  for (const [start, end] of data.detailed) {
    const left = Math.max(toX(start), 0);
    pen.fillRect(left, AXIS, Math.max(Math.min(toX(end), width) - left, 0), HEIGHT);
  }
  const rough = (view.length * 130) / width;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  for (let n = Math.ceil(view.start / step); toX(n * step) < width; n++) {
    pen.fillStyle = "#e2e5ea";
    pen.fillRect(Math.round(toX(n * step)), 6, 1, HEIGHT);
    pen.fillStyle = "#566070";
    pen.fillText(moment(n * step, step), toX(n * step) + 4, 12);
  }
}

/** Black or white, whichever can be read on that colour. @param {string} colour */
function inkOn(colour) {
  const [red, green, blue] = [1, 3, 5].map((at) => Number.parseInt(colour.slice(at, at + 2), 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue > 125 ? INK : "#fff";
}

/** A bar that recording has cut off ends in a torn edge. @param {number} x @param {number} top @param {number} height */
function drawTear(x, top, height) {
  pen.strokeStyle = INK;
  pen.lineWidth = 1;
  pen.beginPath();
  for (let y = 0; y <= height; y += 2) pen.lineTo(x - 1 - (y % 4) * 2, top + y);
  pen.stroke();
}

/** Paints each pixel about once, however many spans lie in it. @param {Track} track */
function drawTrack({ top, height, spans }) {
  let [painted, written] = [0, 0];
  for (const { kind, start, end, label, colour, isCut } of spans) {
    // A bar is cut to the screen, so its label is in view wherever it begins.
    const [left, right] = [Math.max(toX(start), GUTTER), Math.min(toX(end), width)];
    if (left > width) break;
    if (right < GUTTER || right < painted) continue;
    pen.fillStyle = colour;
    const length = Math.max(right - left, kind === "death" || kind === "checkpoint" ? 2 : 1);
    pen.fillRect(left, top, length > 4 ? length - 1 : length, height);
    painted = Math.max(left + length, Math.floor(right) + 1);
    if (isCut && toX(end) <= width + 1) drawTear(right, top, height);
    if (MARKS.includes(kind)) {
      if (left < written) continue;
      if (kind === "checkpoint") pen.fillText(label, left + 4, top + 10);
      else pen.fillText(label, left, top - 6);
      written = left + pen.measureText(label).width + 8;
    } else if (length > 20 && height > 10) {
      const choices = [(VERBS[kind] ?? "") + label, label];
      const text = choices.find((choice) => pen.measureText(choice).width + 6 < length);
      pen.fillStyle = inkOn(colour);
      // The marks of a recovery's first steps cross the start of an adoption's bar.
      const margin = kind === "adoption" ? length - pen.measureText(text ?? "").width - 3 : 3;
      if (text) pen.fillText(text, left + margin, top + height / 2 + 1);
    }
  }
}

/**
 * Adds an arrow to the pen's path.
 * @param {number[]} ends From x and y, to x and y. @param {() => string} detail
 */
function traceArrow(ends, detail) {
  const [x0, y0, x1, y1] = ends;
  drawn.arrows.push({ ends, detail });
  const angle = Math.atan2(y1 - y0, x1 - x0);
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  for (const side of [-0.4, 0.4]) {
    pen.moveTo(x1, y1);
    pen.lineTo(x1 - 8 * Math.cos(angle + side), y1 - 8 * Math.sin(angle + side));
  }
}

function drawSignals() {
  /** @type {Map<number, number>} Where the last arrow between two CPUs began. */
  const last = new Map();
  pen.strokeStyle = ARROW;
  pen.lineWidth = 1;
  pen.beginPath();
  for (const [from, to, sent, taken, label] of data.arrows) {
    const [x0, x1, pair] = [toX(sent), toX(taken), from * 8 + to];
    if (x1 < GUTTER || x0 > width || Math.abs(x0 - (last.get(pair) ?? -99)) < 8) continue;
    last.set(pair, x0);
    const edge = from < to ? [60, 34] : [34, 60];
    const delay = taken > sent ? `, taken ${duration(taken - sent)} later` : "";
    const detail = () => `${data.texts[label]}\nat ${moment(sent)}${delay}`;
    traceArrow([x0, laneTop(from) + edge[0], x1, laneTop(to) + edge[1]], detail);
  }
  pen.stroke();
}

/** An arrow leads from the row of a waker to the row of the task that it wakes. */
function drawWakes() {
  const inView = data.wakes.filter(([, , time]) => toX(time) >= GUTTER && toX(time) <= width);
  // From afar, they would only hide the rows.
  if (inView.length > width / 12) return;
  pen.strokeStyle = WAKE;
  pen.lineWidth = 1;
  pen.beginPath();
  for (const [from, to, time, label] of inView) {
    if (!rows.includes(from) || !rows.includes(to)) continue;
    const middle = KINDS.turn.top + KINDS.turn.height / 2;
    const detail = () => `${data.texts[label]}\nat ${moment(time)}`;
    traceArrow([toX(time), taskTop(from) + middle, toX(time), taskTop(to) + middle], detail);
  }
  pen.stroke();
}

/**
 * Writes on a coloured flag to the right of x, or to its left if there is no room.
 * @param {string} text @param {number} x @param {number} y @param {string} colour @param {string} detail
 */
function drawFlag(text, x, y, colour, detail) {
  const length = pen.measureText(text).width + 10;
  const left = x + length > width ? Math.max(x - length, GUTTER) : x;
  drawn.flags.push({ left, right: left + length, y, detail });
  pen.fillStyle = colour;
  pen.fillRect(left, y - 8, length, 16);
  pen.fillStyle = "#fff";
  pen.fillText(text, left + 5, y + 1);
}

/** An arrow leads from the end of a lock's bar in one lane to its start in another. */
function drawHandovers() {
  pen.strokeStyle = HANDOVER;
  pen.lineWidth = 2.5;
  for (const { from, to, depth, to_depth, time, label, detail } of data.handovers) {
    const x = toX(time);
    if (x < GUTTER || x > width) continue;
    const bar = KINDS.hold.height;
    const fromTop = laneTop(from) + offset("hold", depth);
    const toTop = laneTop(to) + offset("hold", to_depth);
    const details = `${detail}\nat ${moment(time)}`;
    pen.beginPath();
    traceArrow(from < to ? [x, fromTop, x, toTop] : [x, fromTop + bar, x, toTop + bar], () => details);
    pen.stroke();
    drawFlag(label, x, fromTop + bar / 2, HANDOVER, details);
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
    const detail = `${label}\nat ${moment(time)}, to its checkpoint at ${moment(back_to)}`;
    pen.beginPath();
    pen.moveTo(right, laneTop(cpu) + KINDS.run.top);
    pen.lineTo(right, foot);
    traceArrow([right, foot, left, foot], () => detail);
    pen.stroke();
    // From afar, the flags would only hide each other.
    const isNear = time - back_to > view.length / 8;
    if (isNear && right < width) drawFlag(label, right, foot, ROLLBACK, detail);
  }
}

/** A line runs down through the lock bars to a flag, at the foot of the lane. */
function drawHighlights() {
  for (const { title, note, cpu, time, start, end } of data.highlights) {
    const x = toX(time);
    // From afar, the flag would only hide other things.
    const isNear = end - start > view.length / 4;
    if (x < GUTTER || x > width || !isNear) continue;
    const top = laneTop(cpu) + KINDS.interruption.top;
    const foot = laneTop(cpu) + LANE - 11;
    pen.fillStyle = HIGHLIGHT;
    pen.fillRect(x - 1, top, 2, foot - top);
    drawFlag(note, x, foot, HIGHLIGHT, `${title}: ${note}\nat ${moment(time)}`);
  }
}

/** @param {Mark} event */
function mark(event) {
  marked = event;
}

/** A line through every lane, and a flag, show the event that was chosen. */
function drawMark() {
  if (!marked) return;
  const x = toX(marked.start);
  if (x < GUTTER || x > width) return;
  pen.fillStyle = INK;
  pen.fillRect(x - 1, AXIS, 2, HEIGHT);
  drawFlag(marked.detail, x, marked.top + 8, INK, `${marked.detail}\nat ${moment(marked.start)}`);
}

/** The name of each lane and each row, and the line below it. */
function drawNames() {
  pen.clearRect(0, 0, GUTTER, HEIGHT);
  pen.font = "bold 13px system-ui, sans-serif";
  for (const cpu of data.cpus) {
    pen.fillStyle = INK;
    pen.fillText(`CPU ${cpu}`, 0, laneTop(cpu) + 47);
    pen.fillStyle = "#c5cad3";
    pen.fillRect(0, laneTop(cpu) + LANE - 1, width, 1);
  }
  pen.font = "12px system-ui, sans-serif";
  for (const task of rows) {
    pen.fillStyle = colours[task];
    pen.fillRect(0, taskTop(task) + 4, 11, 11);
    pen.fillStyle = INK;
    pen.fillText(data.tasks[task].label, 16, taskTop(task) + 10, GUTTER - 20);
  }
}

function draw() {
  drawPending = false;
  drawn.flags = [];
  drawn.arrows = [];
  const scale = window.devicePixelRatio;
  width = Math.max(canvas.clientWidth, GUTTER + 1);
  canvas.style.height = `${HEIGHT}px`;
  [canvas.width, canvas.height] = [width * scale, HEIGHT * scale];
  pen.scale(scale, scale);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  drawBackground();
  for (const track of tracks) drawTrack(track);
  drawSignals();
  drawWakes();
  drawHandovers();
  drawHighlights();
  drawRollbacks();
  drawMark();
  drawNames();
}
