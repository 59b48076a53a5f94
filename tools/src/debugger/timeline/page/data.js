// The timeline's data, and where each span lies on the canvas. Times are nanoseconds.
// This file, draw.js and controls.js are joined into one script. Text from the trace is only ever set as text.

/**
 * @typedef {keyof typeof KINDS} Kind
 * @typedef {{waits: number, waited: number, longest_wait: number, longest_wait_start: number,
 *   is_wait_cut: boolean}} Waiting "Cut" means that recording ended before the thing itself did.
 * @typedef {Waiting & {lock: string, obtains: number, held: number, longest_hold: number,
 *   is_hold_cut: boolean}} Contention
 * @typedef {Waiting & {futex: string}} Futex A word of the program's on which its threads have slept.
 * @typedef {{label: string, unit: string, thread: number | null, has_row: boolean}} Task
 * @typedef {{from: number, to: number, depth: number, to_depth: number, time: number, label: string,
 *   detail: string}} Handover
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
 * @property {Futex[]} futexes
 * @property {Task[]} tasks
 * @property {string[]} texts What the labels and details below are indexes into.
 * @property {[Kind, number, number, number, number, number, number, number | null, 0 | 1][]} spans
 *   Kind, CPU, depth, start, duration, label, detail, task, and 1 if it is cut.
 * @property {[number, number, number, number, number][]} arrows From, to, sent, taken, label.
 * @property {[number, number, number, number][]} wakes The waker, the woken task, time, label.
 * @property {Handover[]} handovers
 * @property {SpinHighlight[]} highlights
 * @property {Rollback[]} rollbacks
 * @typedef {{kind: Kind, start: number, end: number, label: string, detail: string, colour: string,
 *   isCut: boolean}} Span
 * @typedef {{top: number, height: number, spans: Span[]}} Track The spans of one kind at one height.
 */

/** For each kind of span: where it lies in its lane or its row, its colour, and its name in the legend. */
const KINDS = {
  run: { top: 34, height: 26, colour: "#64e2fe", legend: "work (a colour for each task)" },
  lost: { top: 34, height: 26, colour: "#f08cc4", legend: "work that is thrown away" },
  idle: { top: 34, height: 26, colour: "#e9ecf0", legend: "idle, or a task's wait" },
  dead: { top: 34, height: 26, colour: "#aab0ba", legend: "offline" },
  phase: { top: 34, height: 26, colour: "#b3453b", legend: "phase of recovery" },
  adoption: { top: 18, height: 15, colour: "#d9b8f2", legend: "acting as a dead CPU" },
  spin: { top: 70, height: 14, colour: "#f2784b", legend: "waiting for a lock" },
  hold: { top: 70, height: 14, colour: "#ffd166", legend: "holding one" },
  interruption: { top: 61, height: 7, colour: "#475569", legend: "call, interruption or minor signal" },
  milestone: { top: 15, height: 19, colour: "#6b21a8", legend: "" },
  checkpoint: { top: 15, height: 53, colour: "#15803d", legend: "checkpoint" },
  death: { top: 15, height: 53, colour: "#f01010", legend: "death" },
  wait: { top: 2, height: 15, colour: "#e9ecf0", legend: "" },
  ready: { top: 8, height: 3, colour: "#1d2430", legend: "ready, with no CPU" },
  turn: { top: 2, height: 15, colour: "", legend: "" },
  own: { top: 18, height: 4, colour: "#ffd166", legend: "" },
  suspension: { top: 18, height: 4, colour: "#f2784b", legend: "" },
};
/** The kinds that lie in a task's row, and not in a CPU's lane. */
const IN_A_ROW = ["wait", "ready", "turn", "own", "suspension"];
/** For the tasks. Each is far from the others, and from the colours of locks and failures. */
const PALETTE = `#64e2fe #8eaa10 #9c80fe #10f0aa #108ec6 #b8fe72 #6448c6 #108010 #b8d4aa #107272 #808056 #1eb8fe
  #3aaa8e #80729c #9cd448 #9cfed4 #2c64aa #10c672 #48c6c6 #726410 #4872e2 #aa9c64`.split(/\s+/);

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {Data} */
const data = JSON.parse(element("data").textContent ?? "");

/** The tasks that have rows, from the top, as indexes into data.tasks. */
const rows = data.tasks.flatMap(({ has_row }, task) => (has_row ? [task] : []));
const deepest = data.spans.reduce((most, [, , depth]) => Math.max(most, depth), 1);
const [GUTTER, AXIS, ROW] = [130, 24, 28];
/** A lane has room for its deepest lock, and below that for a flag. */
const LANE = KINDS.hold.top + (deepest + 1) * (KINDS.hold.height + 1) + 20;
const ROWS_TOP = AXIS + data.cpus.length * LANE + 8;
const HEIGHT = ROWS_TOP + rows.length * ROW;

/** @param {number} cpu */
const laneTop = (cpu) => AXIS + data.cpus.indexOf(cpu) * LANE;
/** @param {number} task */
const taskTop = (task) => ROWS_TOP + rows.indexOf(task) * ROW;
/** How far below the top of its lane or row a span lies. @param {Kind} kind @param {number} depth */
const offset = (kind, depth) => KINDS[kind].top + depth * (KINDS[kind].height + 1);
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

/** A colour for each task. If they do not go round, those that ran least have them a second time. */
function chooseColours() {
  const times = data.tasks.map(() => 0);
  for (const [kind, , , , length, , , task] of data.spans) if (kind === "run") times[task ?? 0] += length;
  const longestFirst = [...times.keys()].sort((a, b) => times[b] - times[a]);
  const chosen = times.map(() => "");
  for (const [place, task] of longestFirst.entries()) chosen[task] = PALETTE[place % PALETTE.length];
  return chosen;
}

const colours = chooseColours();

/** @returns {Track[]} In the order in which they are drawn. */
function makeTracks() {
  /** @type {Map<number, Track>} */
  const tracks = new Map();
  const order = Object.keys(KINDS);
  for (const [kind, cpu, depth, start, length, label, detail, task, cut] of data.spans) {
    const isInARow = IN_A_ROW.includes(kind);
    if (isInARow && !rows.includes(task ?? -1)) continue;
    const top = (isInARow ? taskTop(task ?? -1) : laneTop(cpu)) + offset(kind, depth);
    const key = order.indexOf(kind) * HEIGHT + top;
    const track = tracks.get(key) ?? { top, height: KINDS[kind].height, spans: [] };
    const colour = kind === "run" || kind === "turn" ? colours[task ?? 0] : KINDS[kind].colour;
    const texts = { label: data.texts[label], detail: data.texts[detail] };
    track.spans.push({ kind, start, end: start + length, colour, isCut: cut === 1, ...texts });
    tracks.set(key, track);
  }
  return [...tracks].sort(([a], [b]) => a - b).map(([, track]) => track);
}

const tracks = makeTracks();
/** The steps of IPL and of recovery, each with the top of its track. */
const story = tracks
  .filter(({ spans }) => spans[0].kind === "milestone" || spans[0].kind === "death")
  .flatMap(({ spans, top }) => spans.map((span) => ({ ...span, top })))
  .sort((a, b) => a.start - b.start);
