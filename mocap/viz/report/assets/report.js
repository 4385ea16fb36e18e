"use strict";
// Draws the SVG trajectory charts from the JSON that charts.py embeds, and shows tooltips.

const take = JSON.parse(document.getElementById("take").textContent);
const tip = document.getElementById("tip");
const AFTER = [0, 1, 2], BEFORE = [3, 4, 5], UNCERTAINTY = 6, CHANNELS = 7; // of each joint
const NO_VALUE = 65535;
const WIDTH = 1030, LEFT = 142, RIGHT = WIDTH - 92, PANEL = 84, GAP = 10; // in SVG units
const MIN_RANGE_M = 0.05, MIN_RANGE_MM = 20; // of a panel, so that noise is not magnified

function decodeBase64(text) {
  return Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
}

// One joint of an interval: arrays over its frames, in metres, with NaN for unknown.
function decode(interval, joint) {
  const levels = new DataView(decodeBase64(interval.levels).buffer), bits = decodeBase64(interval.generated);
  const count = interval.frames.length;
  const channel = (offset) => interval.frames.map((_, row) => {
    const index = joint * CHANNELS + offset;
    const level = levels.getUint16(2 * (index * count + row), true);
    return level === NO_VALUE ? NaN : interval.low[index] + level * interval.step[index];
  });
  const bit = (index) => (bits[index >> 3] >> (7 - (index & 7))) & 1;
  return {
    after: AFTER.map(channel),
    before: BEFORE.map(channel),
    uncertainty: channel(UNCERTAINTY),
    generated: interval.frames.map((_, row) => bit(joint * count + row)),
  };
}

function addElement(parent, tag, attributes, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  parent.append(element);
}

// Multiples of 1, 2 or 5 times a power of ten, with at most `most` steps from `low` to `high`.
function tickValues(low, high, most, smallest = 0) {
  const least = Math.max((high - low) / most, smallest);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, n) => Number(((first + n) * step).toPrecision(12)));
}

// Lists of rows over which `values` are known and the frames have no gap.
function contiguousRuns(interval, values) {
  const found = [];
  values.forEach((value, row) => {
    if (Number.isNaN(value)) return;
    const follows = found.at(-1)?.at(-1) === row - 1;
    if (follows && interval.frames[row] - interval.frames[row - 1] <= interval.stride) found.at(-1).push(row);
    else found.push([row]);
  });
  return found;
}

function drawPanel(svg, interval, x, top, panel) {
  const known = [panel.line, panel.before, panel.low, panel.high].flat().filter(Number.isFinite);
  const [least, most] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  const margin = Math.max(0.08 * (most - least), (panel.range - (most - least)) / 2);
  const low = panel.floor ?? least - margin, high = most + margin;
  const y = (value) => top + PANEL * (high - value) / (high - low);
  const points = (rows, values) => rows.map((row) => `${x(interval.frames[row])} ${y(values[row])}`);
  const line = (name, values) => addElement(svg, "path", {
    class: name, d: contiguousRuns(interval, values).map((rows) => `M${points(rows, values).join("L")}h0`).join(""),
  });
  addElement(svg, "rect", { class: "panel", x: LEFT, y: top, width: RIGHT - LEFT, height: PANEL });
  panel.title.forEach((text, n) => addElement(svg, "text", { class: "title", y: top + 16 + 15 * n }, text));
  for (const value of known.length ? tickValues(low, high, 4) : []) {
    addElement(svg, "path", { class: "rule", d: `M${LEFT} ${y(value)}H${RIGHT}` });
    addElement(svg, "text", { class: "value", x: LEFT - 6, y: y(value) + 4 }, value);
  }
  const outlines = contiguousRuns(interval, panel.high).map((rows) =>
    `M${[...points(rows, panel.high), ...points(rows, panel.low).reverse()].join("L")}Z`);
  addElement(svg, "path", { class: "band", d: outlines.join("") });
  line("before", panel.before);
  addElement(svg, "path", {
    class: "dots", d: points(contiguousRuns(interval, panel.before).flat(), panel.before).map((p) => `M${p}h0`).join(""),
  });
  line("after", panel.line);
  line("generated", panel.line.map((value, row) => (panel.generated[row] ? value : NaN)));
}

function makePanels({ after, before, uncertainty, generated }) {
  const list = after.map((line, axis) => ({
    title: [`${take.axes[axis]}, m`], range: MIN_RANGE_M, line, generated,
    before: take.cleaned ? before[axis] : [],
    low: line.map((value, row) => value - uncertainty[row]),
    high: line.map((value, row) => value + uncertainty[row]),
  }));
  const moved = generated.map((_, row) =>
    1000 * Math.hypot(...after.map((line, axis) => line[row] - before[axis][row])));
  return take.cleaned ? [...list, {
    title: ["Moved by", "cleaning, mm"], range: MIN_RANGE_MM, floor: 0, line: moved, generated, before: [],
    low: uncertainty.map(() => 0), high: uncertainty.map((metres) => 1000 * metres),
  }] : list;
}

function draw(svg, interval, joint) {
  const first = interval.frames[0], length = interval.frames.at(-1) - first + 1;
  const x = (frame) => LEFT + (RIGHT - LEFT) * (frame - first + 0.5) / length;
  const values = decode(interval, joint), list = makePanels(values), bottom = list.length * (PANEL + GAP);
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 -4 ${WIDTH} ${bottom + 16}`);
  list.forEach((panel, n) => drawPanel(svg, interval, x, n * (PANEL + GAP), panel));
  addElement(svg, "text", { class: "title", y: bottom + 6 }, "Frame");
  for (const frame of tickValues(first, first + length - 1, 8, 1)) {
    addElement(svg, "text", { x: x(frame), y: bottom + 6 }, frame);
  }
  svg.onpointermove = (event) => {
    const box = svg.getBoundingClientRect(), at = (event.clientX - box.left) * WIDTH / box.width;
    const distances = interval.frames.map((frame) => Math.abs(x(frame) - at));
    const row = distances.indexOf(Math.min(...distances));
    showTip(event, interval.frames[row], describe(values, row));
  };
}

function describe({ after, uncertainty, generated }, row) {
  if (Number.isNaN(after[0][row])) return "\nmissing";
  const radius = uncertainty[row] > 0 ? ` ± ${Math.round(1000 * uncertainty[row])} mm` : "";
  const position = after.map((line) => line[row].toFixed(3)).join(", ");
  return `\n${generated[row] ? "generated" : "measured"}: ${position} m${radius}`;
}

function showTip(event, frame, more = "") {
  tip.textContent = `frame ${frame}, ${(frame / take.fps).toFixed(2)} s${more}`;
  tip.hidden = false;
  tip.style.left = `${Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${event.clientY + 16}px`;
}

for (const chart of document.querySelectorAll(".trajectory")) {
  const intervals = JSON.parse(chart.querySelector("script").textContent);
  const joint = chart.querySelector(".joint"), interval = chart.querySelector(".interval");
  const redraw = () => draw(chart.querySelector("svg"), intervals[interval.selectedIndex], joint.selectedIndex);
  interval.append(...intervals.map(({ label }) => new Option(label)));
  interval.parentElement.style.display = intervals.length > 1 ? "" : "none";
  interval.selectedIndex = Math.min(1, intervals.length - 1);
  joint.selectedIndex = intervals[interval.selectedIndex].joint;
  joint.onchange = interval.onchange = redraw;
  redraw();
}
for (const strip of document.querySelectorAll(".strip")) {
  strip.onpointermove = (event) => {
    const share = Math.min(Math.max(event.offsetX / strip.clientWidth, 0), 0.999999);
    showTip(event, Number(strip.dataset.first) + Math.floor(share * strip.dataset.length));
  };
}
// The page lies in the take's folder, so it knows that folder even after it was moved.
if (location.protocol === "file:") {
  const folder = decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "");
  const onWindows = /^\/[A-Za-z]:/.test(folder) || location.host;
  const path = location.host ? `//${location.host}${folder}` : folder.slice(1);
  const quoted = onWindows ? `"${path}"` : `'${folder.replaceAll("'", "'\\''")}'`;
  for (const command of document.querySelectorAll(".command")) command.append(` --out ${quoted}`);
}
document.onpointerout = () => { tip.hidden = true; };
