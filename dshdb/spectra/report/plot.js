// The mirror plot, and the bars of the abundances. Both are drawn at the size that they have on the screen.
const LABELS = 7;
const frame = { left: 44, right: 0, middle: 140, height: 112, bottom: 284, low: 0, high: 1 };
const xOf = (mz) => frame.left + ((mz - frame.low) / (frame.high - frame.low)) * (frame.right - frame.left);
const mzAt = (x) => frame.low + ((x - frame.left) / (frame.right - frame.left)) * (frame.high - frame.low);
const listVisible = ({ mz }) => [...mz.keys()].filter((place) => mz[place] >= frame.low && mz[place] <= frame.high);

function drawSide(peaks, partners, side, sign, top, title) {
  const rank = (place) => partners.has(place) * 1000 + peaks.height[place];
  const labels = [];
  const layer = add($("plot"), "g");
  for (const place of listVisible(peaks).sort((a, b) => rank(b) - rank(a))) {
    const x = xOf(peaks.mz[place]);
    const y = frame.middle - sign * Math.max((frame.height * peaks.height[place]) / top, 1);
    const colour = partners.has(place) ? side : "";
    const line = add(layer, "line", "", { x1: x, x2: x, y1: frame.middle, y2: y, class: `peak ${colour}` });
    add(line, "title", `m/z ${peaks.mz[place]}, ${peaks.height[place] / 10}%${colour && `, matches ${partners.get(place)}`}`);
    layer.prepend(line);
    const within = Math.min(Math.max(x, frame.left + 22), frame.right - 18);
    const isFree = labels.every((label) => Math.abs(label.x - within) > 56 || sign * (label.y - y) > 13);
    if (labels.length < LABELS && isFree && (colour || peaks.height[place] > top / 10)) {
      labels.push({ x: within, y });
      add($("plot"), "text", peaks.mz[place].toFixed(4), { x: within, y: sign > 0 ? y - 4 : y + 13, class: colour });
    }
  }
  add($("plot"), "text", title.length > 40 ? `${title.slice(0, 39)}…` : title, { x: frame.left, y: sign > 0 ? 11 : frame.bottom - 4, class: `side ${side}` });
}

function drawAxes(top) {
  const plot = $("plot");
  for (const share of [-1, -0.5, 0, 0.5, 1]) {
    const y = frame.middle - share * frame.height;
    add(plot, "line", "", { x1: frame.left, x2: frame.right, y1: y, y2: y, class: share ? "grid" : "axis" });
    add(plot, "text", `${Number(((Math.abs(share) * top) / 10).toPrecision(2))}%`, { x: 20, y: y + 4 });
  }
  const ticks = Math.max((frame.right - frame.left) / 70, 3);
  const power = 10 ** Math.floor(Math.log10((frame.high - frame.low) / ticks));
  const step = power * [1, 2, 5, 10].find((factor) => (frame.high - frame.low) / (factor * power) <= ticks * 1.001);
  add(plot, "line", "", { x1: frame.left, x2: frame.right, y1: frame.bottom, y2: frame.bottom, class: "axis" });
  add(plot, "text", "m/z", { x: 14, y: frame.bottom + 17 });
  for (let tick = Math.ceil(frame.low / step) * step; tick <= frame.high; tick += step) {
    add(plot, "line", "", { x1: xOf(tick), x2: xOf(tick), y1: frame.bottom, y2: frame.bottom + 4, class: "axis" });
    add(plot, "text", Number(tick.toFixed(4)), { x: xOf(tick), y: frame.bottom + 17 });
  }
}

function drawPlot(scan, candidate) {
  $("plot").replaceChildren();
  const sides = [scan.peaks, candidate?.record.peaks ?? [[], [], 0]].map(toPeaks);
  const all = [...sides[0].mz, ...sides[1].mz, scan.precursor ?? sides[0].mz[0] ?? 100];
  const margin = 0.06 * (Math.max(...all) - Math.min(...all)) + 2;
  frame.whole = [Math.max(Math.min(...all) - margin, 0), Math.max(...all) + margin];
  [frame.low, frame.high] = state.zoom ?? frame.whole;
  frame.right = Math.max($("plot").clientWidth, 200) - 12;
  const top = Math.max(...sides.flatMap((peaks) => listVisible(peaks).map((place) => peaks.height[place])), 1);
  drawAxes(top);
  if (scan.precursor >= frame.low && scan.precursor <= frame.high) {
    const x = xOf(scan.precursor);
    add($("plot"), "line", "", { x1: x, x2: x, y1: 16, y2: frame.bottom, class: "precursor" });
    add($("plot"), "text", "precursor", { x: Math.min(Math.max(x, frame.left + 80), frame.right - 18), y: 11 });
  }
  const partners = [new Map(), new Map()];
  const pairs = candidate?.pairs ?? [];
  pairs.forEach((place, at) => partners[at % 2].set(place, sides[1 - (at % 2)].mz[pairs[at ^ 1]]));
  drawSide(sides[0], partners[0], "query", 1, top, "query");
  if (candidate) drawSide(sides[1], partners[1], "library", -1, top, nameOf(candidate));
  const hidden = sides[0].hidden + sides[1].hidden;
  $("hidden-peaks").textContent = hidden ? `${count(hidden)} weak peaks that match nothing are left out.` : "";
}

function zoomTo(range) {
  const isWhole = !range || (range[0] <= frame.whole[0] && range[1] >= frame.whole[1]);
  if (range?.[1] - range?.[0] < 0.01) return;
  state.zoom = isWhole ? null : range;
  showScan();
}

const mzUnder = (event) => mzAt(event.clientX - $("plot").getBoundingClientRect().left);
$("plot").addEventListener("pointerdown", (event) => (state.drag = { mz: mzUnder(event), x: event.clientX }));
$("plot").addEventListener("pointerup", (event) => {
  if (Math.abs(event.clientX - state.drag?.x) > 5) zoomTo([state.drag.mz, mzUnder(event)].sort((a, b) => a - b));
  state.drag = null;
});
$("plot").addEventListener("dblclick", () => zoomTo(null));
$("plot").addEventListener("keydown", (event) => {
  const moves = { "+": [1, -1], "=": [1, -1], "-": [-2, 2], ArrowLeft: [-1, -1], ArrowRight: [1, 1], 0: null, Escape: null };
  if (!(event.key in moves) || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const quarter = (frame.high - frame.low) / 4;
  zoomTo(moves[event.key] && [frame.low, frame.high].map((edge, at) => edge + quarter * moves[event.key][at]));
});

// The samples stand by group, with the blanks last.
const sampleOrder = [...samples.names.keys()].sort((a, b) => (
  Boolean(samples.is_blank[a]) - Boolean(samples.is_blank[b]) || (samples.groups[a] ?? "").localeCompare(samples.groups[b] ?? "")
));
const groupNames = [...new Set(sampleOrder.map((sample) => samples.groups[sample]))];

function drawAbundances(abundances) {
  const box = $("abundances");
  box.replaceChildren();
  const top = abundances.reduce((most, value) => Math.max(most, value), 0) || 1;
  const listed = sampleOrder.filter((sample) => abundances[sample] || sampleOrder.length <= 12);
  for (const sample of listed) {
    const value = abundances[sample];
    const group = samples.is_blank[sample] ? "blank" : samples.groups[sample];
    const label = `${samples.names[sample]}${group ? ` (${group})` : ""}`;
    const shown = value === null ? "none" : amount(value);
    add(box, "span", label);
    const bar = add(add(box, "div"), "div", "", { class: samples.is_blank[sample] ? "blank" : `group-${groupNames.indexOf(group) % 2}` });
    bar.style.width = `${(100 * value) / top}%`;
    add(box, "span", shown, { class: "number" });
  }
  const others = listed.length < sampleOrder.length ? `. The other ${count(sampleOrder.length - listed.length)} have none.` : "";
  $("measure").textContent = `By sample: ${study?.measure ?? "scans within the rate"}${others}`;
}
