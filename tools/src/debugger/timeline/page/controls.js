// The pointer, the keys, the buttons and the tables.

const [NARROWEST, TABLE_ROWS] = [200, 300];
/** Where in the window the pointer is, while it is over the canvas. @type {{x: number, y: number} | null} */
let pointer = null;
/** The time that a drag has hold of. @type {number | null} */
let grabbed = null;

/** The tip is made afresh too, as something else may now be under the pointer. */
function redraw() {
  draw();
  showTip();
}

/** @param {number} start @param {number} length */
function show(start, length) {
  const whole = Math.max(data.end, NARROWEST);
  view.length = Math.min(Math.max(length, NARROWEST), whole);
  view.start = Math.min(Math.max(start, 0), whole - view.length);
  element("range").textContent = `${duration(view.length)} from ${moment(view.start)}`;
  if (!drawPending) requestAnimationFrame(redraw);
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

/** The first rollback, death or scene, or else all that was recorded in detail. */
function showOpeningView() {
  const [start, end] = [data.detailed[0]?.[0] ?? 0, data.detailed.at(-1)?.[1] ?? data.end];
  if (rollbacks.length) showAround(rollbacks[0].back_to, rollbacks[0].time);
  else if (deaths.length) showFailure(deaths[0]);
  else if (data.highlights.length) showAround(data.highlights[0].start, data.highlights[0].end);
  else show(start, end - start);
}

/** Whether a point is on an arrow. @param {number} x @param {number} y @param {number[]} ends */
function isOn(x, y, [x0, y0, x1, y1]) {
  const along = ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2);
  const off = Math.hypot(x - x0 - along * (x1 - x0), y - y0 - along * (y1 - y0));
  return along >= 0 && along <= 1 && off < 2;
}

/** The details of what is at a point of the canvas. @param {number} x @param {number} y @returns {string} */
function describe(x, y) {
  if (x < GUTTER) return "";
  const flag = drawn.flags.filter((flag) => x >= flag.left && x <= flag.right && Math.abs(y - flag.y) <= 8).at(-1);
  if (flag) return flag.detail;
  const arrow = drawn.arrows.filter(({ ends }) => isOn(x, y, ends)).at(-1);
  if (arrow) return arrow.detail();

  const [time, slack] = [toTime(x), (2 * view.length) / width];
  /** @param {Span} span */
  const distance = ({ start, end }) => Math.max(start - time, time - end, 0);
  const near = tracks
    .filter(({ top, height }) => y >= top && y < top + height)
    .flatMap(({ spans }) => spans.filter((span) => distance(span) <= slack));
  // An instant is never hit exactly, and is what the pointer is most likely after.
  const miss = (/** @type {Span} */ span) => distance(span) - (span.end > span.start ? 0 : slack);
  // Of two that lie in the same place, the later is drawn on top.
  const span = near.reverse().sort((a, b) => miss(a) - miss(b))[0];
  if (!span) return "";
  let length = span.end > span.start ? `, for ${duration(span.end - span.start)}` : "";
  if (span.isCut) length = `, and still so when recording ended, ${duration(span.end - span.start)} later`;
  return `${span.detail}\nat ${moment(span.start)}${length}`;
}

/** Shows the details of what is under the pointer, beside it and inside the window. */
function showTip() {
  const [tip, box] = [element("tip"), canvas.getBoundingClientRect()];
  tip.textContent = pointer && grabbed === null ? describe(pointer.x - box.x, pointer.y - box.y) : "";
  tip.hidden = !tip.textContent;
  if (!pointer) return;
  // At the left edge it has its full width, and so can be measured.
  tip.style.left = "0";
  const { clientWidth, clientHeight } = document.documentElement;
  const fitsBelow = pointer.y + 16 + tip.offsetHeight <= clientHeight;
  tip.style.top = `${fitsBelow ? pointer.y + 16 : Math.max(pointer.y - 8 - tip.offsetHeight, 0)}px`;
  tip.style.left = `${Math.max(Math.min(pointer.x + 14, clientWidth - tip.offsetWidth - 4), 0)}px`;
}

function listen() {
  canvas.onpointerdown = (event) => {
    if (event.button !== 0 || event.offsetX < GUTTER) return;
    grabbed = toTime(event.offsetX);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onlostpointercapture = () => {
    grabbed = null;
    showTip();
  };
  canvas.onpointermove = (event) => {
    pointer = { x: event.clientX, y: event.clientY };
    if (grabbed !== null) show(view.start + grabbed - toTime(event.offsetX), view.length);
    showTip();
  };
  canvas.onpointerleave = () => {
    pointer = null;
    showTip();
  };
  canvas.onwheel = (event) => {
    // Over the names, the wheel scrolls the page, which may be long.
    if (event.offsetX < GUTTER) return;
    event.preventDefault();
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
  window.onresize = redraw;
  window.onscroll = showTip;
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

/**
 * Lets a row be chosen: by a click, or by the keyboard, for which its first cell becomes a button.
 * @param {HTMLTableRowElement} row @param {Mark} event @param {() => void} showEvent
 */
function makeChoosable(row, event, showEvent) {
  const button = document.createElement("button");
  button.append(...row.cells[0].childNodes);
  row.cells[0].append(button);
  row.onclick = () => {
    document.querySelector("[aria-current]")?.removeAttribute("aria-current");
    row.setAttribute("aria-current", "true");
    mark(event);
    showEvent();
    window.scrollTo(0, canvas.offsetTop + event.top < window.innerHeight - 60 ? 0 : canvas.offsetTop + event.top - 60);
  };
}

/** @param {string} colour @param {string} text */
function addLegend(colour, text) {
  const [item, swatch] = [document.createElement("span"), document.createElement("i")];
  swatch.style.background = colour;
  item.append(swatch, text);
  element("legend").append(item, " ");
}

/** @param {string} name @param {Waiting} waiting @param {Contention} [lock] Nobody is known to hold a futex. */
function addContention(name, waiting, lock) {
  const { waits, waited, longest_wait, longest_wait_start: start, is_wait_cut } = waiting;
  /** @param {number[]} times @param {boolean} isCut */
  const cells = (times, isCut) => times.map((time) => (isCut ? "≥ " : "") + duration(time));
  const holds = lock ? cells([lock.held, lock.longest_hold], lock.is_hold_cut) : ["–", "–"];
  const obtains = lock ? counted(lock.obtains) : "–";
  const row = addRow("locks", [name, obtains, counted(waits), ...cells([waited, longest_wait], is_wait_cut), ...holds]);
  const event = { start, top: AXIS, detail: `The longest wait for ${name} begins` };
  if (waits) makeChoosable(row, event, () => showAround(start, start + longest_wait));
}

function fillTables() {
  for (const futex of data.futexes.slice(0, TABLE_ROWS)) addContention(futex.futex, futex);
  const unlisted = data.futexes.length - TABLE_ROWS;
  if (unlisted > 0) addRow("locks", [`${counted(unlisted)} more futexes were waited for less.`]);
  for (const lock of data.locks) addContention(lock.lock, lock, lock);
  for (const event of story.slice(0, TABLE_ROWS)) {
    const row = addRow("story", [moment(event.start), event.detail]);
    makeChoosable(row, event, () => show(event.start - 5e5, 1e6));
  }
  if (story.length > TABLE_ROWS) addRow("story", ["", `${counted(story.length - TABLE_ROWS)} more are in the lanes.`]);
}

const deaths = story.filter(({ kind }) => kind === "death");
// A rollback to before the oldest entry cannot be shown whole.
const rollbacks = data.rollbacks.filter(({ back_to }) => back_to > 0);

function main() {
  document.title = `vs2mp trace: ${data.title}`;
  element("title").textContent = data.title;
  element("summary").textContent =
    `${counted(data.events)} events in ${duration(data.end)}. Recording slows the kernel, so times are longer than they would be.`;
  element("overwritten").hidden = data.overwritten === 0;
  element("overwritten").textContent =
    `${counted(data.overwritten)} earlier events were overwritten: the table keeps only the latest.`;
  element("rowless").hidden = rows.length === data.tasks.length;
  element("rowless").textContent = `${counted(data.tasks.length - rows.length)} more tasks ran less, and have no row.`;
  for (const { colour, legend } of Object.values(KINDS)) if (legend) addLegend(colour, legend);
  addLegend(ARROW, "signal");
  addLegend(HANDOVER, "a lock passes to a survivor");
  addLegend(ROLLBACK, "rollback");
  addLegend(UNRECORDED, "only IPL and recovery were recorded");
  fillTables();
  listen();

  addButton("Opening view", showOpeningView);
  addButton("Zoom in", () => zoom(0.5));
  addButton("Zoom out", () => zoom(2));
  addButton("All", () => show(0, data.end));
  for (const death of deaths.slice(0, 8)) addButton(death.label, () => showFailure(death));
  for (const { title, start, end } of data.highlights) addButton(title, () => showAround(start, end));
  for (const { label, back_to, time } of rollbacks.slice(0, 8)) addButton(label, () => showAround(back_to, time));
  showOpeningView();
}

main();
