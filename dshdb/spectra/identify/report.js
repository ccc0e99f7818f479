"use strict";
// Text from the data is only ever set as textContent.
const PAGE_ROWS = 100;
const LABELS = 7;
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);

const records = data.records.map(([id, compound, fields, mz, height]) => {
  const byName = new Map(fields);
  const name = byName.get("name") || id;
  return { id, fields, mz, height, name, compound, formula: byName.get("formula") || "", key: byName.get("inchikey") };
});
const queries = data.queries.map(([file, id, name, precursor, time, q, matchQ, match, mz, height, listed]) => {
  const candidates = listed.map(([record, probability, score, entropy, cosine, difference, ours, theirs]) => (
    { record: records[record], probability, score, entropy, cosine, difference, ours, theirs }
  ));
  const hit = candidates[0]?.ours.length ? candidates[0] : undefined; // one that shares no peak is not named
  const words = [data.files[file], id, name, precursor, hit?.record.name, hit?.record.id, hit?.record.formula, hit?.record.key];
  return { file: data.files[file], id, name, precursor, time, q, matchQ, match, mz, height, candidates, hit, text: words.join("\n").toLowerCase() };
});

const count = (number) => number.toLocaleString("en");
const fixed = (digits) => (value) => value.toFixed(digits);
const chance = (value) => (value > 0.999 ? ">0.999" : value < 0.001 ? "<0.001" : value.toFixed(3));
const qOf = (query) => (state.level === "match" ? query.matchQ : query.q);
const probabilityOf = (query) => query.hit && (state.level === "match" ? query.match : query.hit.probability);
const COLUMNS = [
  { header: "Query", of: (query) => query.id },
  { header: "m/z", of: (query) => query.precursor, shown: fixed(4) },
  { header: "RT (min)", of: (query) => (query.time === null ? null : query.time / 60), shown: fixed(2) },
  { header: "Compound", of: (query) => query.hit?.record.name },
  { header: "Probability", of: probabilityOf, shown: chance },
  { header: "q-value", of: (query) => (query.hit ? qOf(query) : null), shown: chance },
  { header: "Peaks", of: (query) => query.hit?.ours.length, shown: count },
].filter((column) => column.header !== "RT (min)" || queries.some((query) => query.time !== null));
const CANDIDATE_COLUMNS = [
  { header: "Compound", of: (candidate) => candidate.record.name },
  { header: "Probability", of: (candidate) => candidate.probability, shown: chance },
  { header: "Score", of: (candidate) => candidate.score, shown: fixed(1) },
  { header: "Entropy", of: (candidate) => candidate.entropy, shown: fixed(2) },
  { header: "Cosine", of: (candidate) => candidate.cosine, shown: fixed(2) },
  { header: "Δ mDa", of: (candidate) => candidate.difference * 1000, shown: fixed(1) },
];
const state = { fdr: data.fdr, level: data.level, column: COLUMNS.at(-2), falling: false, rows: [], at: 0, candidate: 0, zoom: null };
const isAccepted = (query) => Boolean(query.hit) && qOf(query) <= state.fdr;

function add(parent, tag, text = "", attributes = {}) {
  const element = document.createElementNS(parent.namespaceURI, tag);
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

function addRow(body, columns, item, onClick) {
  const row = add(body, "tr");
  for (const { of, shown } of columns) {
    const value = of(item) ?? null;
    if (shown) add(row, "td", value === null ? "" : shown(value), { class: "number" });
    else add(row, "td", value ?? (item.candidates?.length ? "no shared peak" : "no candidate"), { class: "text", title: value ?? "" });
  }
  row.addEventListener("click", onClick);
  return row;
}

// The table

function compare(one, other) {
  const [a, b] = [state.column.of(one) ?? null, state.column.of(other) ?? null];
  if (a === null || b === null) return (a === null) - (b === null);
  const order = typeof a === "string" ? compare.text(a, b) : a - b;
  return state.falling ? -order : order;
}
compare.text = new Intl.Collator("en", { numeric: true }).compare;

function refresh() {
  const accepted = queries.filter(isAccepted);
  const best = new Map();
  for (const query of accepted) {
    const compound = query.hit.record.compound;
    if (!best.has(compound) || qOf(query) < qOf(best.get(compound))) best.set(compound, query);
  }
  $("accepted").textContent = count(accepted.length);
  $("compounds").textContent = count(best.size);
  $("wrong").textContent = count(Math.round(accepted.reduce((sum, query) => sum + 1 - probabilityOf(query), 0)));
  const shown = { accepted, compounds: [...best.values()], rejected: queries.filter((query) => !isAccepted(query)), all: queries };
  const words = $("filter").value.toLowerCase().split(/\s+/);
  const before = state.rows[state.at];
  state.rows = shown[$("show").value].filter((query) => words.every((word) => query.text.includes(word))).sort(compare);
  return before;
}

function choose(at) {
  state.at = Math.max(Math.min(at, state.rows.length - 1), 0);
  state.candidate = 0;
  state.zoom = null;
  const first = state.at - (state.at % PAGE_ROWS);
  const page = state.rows.slice(first, first + PAGE_ROWS);
  const body = $("table").tBodies[0];
  body.replaceChildren();
  page.forEach((query, place) => {
    const row = addRow(body, COLUMNS, query, () => choose(first + place));
    row.classList.toggle("rejected", !isAccepted(query));
    row.classList.toggle("chosen", first + place === state.at);
  });
  if (state.at === first) $("scroller").scrollTop = 0;
  COLUMNS.forEach((column, place) => {
    const direction = state.falling ? "descending" : "ascending";
    $("table").tHead.rows[0].cells[place].setAttribute("aria-sort", column === state.column ? direction : "none");
  });
  $("nothing").hidden = page.length > 0;
  $("range").textContent = page.length ? `${count(first + 1)} to ${count(first + page.length)} of ${count(state.rows.length)}` : "";
  $("previous").disabled = first === 0;
  $("next").disabled = first + PAGE_ROWS >= state.rows.length;
  showDetail();
}

// The chosen row

function showDetail() {
  const query = state.rows[state.at];
  $("detail").hidden = !query;
  if (!query) return;
  const candidate = query.candidates[state.candidate];
  $("title").textContent = candidate?.ours.length ? candidate.record.name : candidate ? "No shared peak" : "No candidate";
  let verdict = query.precursor === null ? "It has no precursor m/z." : "No library spectrum can be compared with it.";
  if (candidate) {
    const status = state.candidate ? "An alternative" : isAccepted(query) ? "Accepted" : "Not accepted";
    const match = state.candidate ? "" : ` (${chance(query.match)} with its isomers)`;
    verdict = `${status}: probability ${chance(candidate.probability)}${match}, ${candidate.ours.length} matched peaks.`;
  }
  const about = [query.id, query.name, data.files.length > 1 && query.file].filter(Boolean).join(", ");
  $("verdict").textContent = `${verdict} Query: ${about}`;
  $("evidence").hidden = !candidate;
  const body = $("candidates").tBodies[0];
  body.replaceChildren();
  query.candidates.forEach((other, place) => {
    const row = addRow(body, CANDIDATE_COLUMNS, other, () => {
      state.candidate = place;
      showDetail();
    });
    row.classList.toggle("chosen", other === candidate);
  });
  $("record").replaceChildren();
  for (const [name, value] of candidate ? [["id", candidate.record.id], ...candidate.record.fields] : []) {
    add($("record"), "dt", name);
    add($("record"), "dd", value);
  }
  drawPlot(query, candidate);
}

// The mirror plot

const FRAME = { left: 40, right: 625, middle: 160, height: 132, bottom: 318 };

// A cleaned peak stands for the strongest of the original ones near it.
function matchedPlaces({ mz, height }, cleaned) {
  const reach = Math.max(0.05, data.tolerance.endsWith("Da") ? parseFloat(data.tolerance) : 0);
  return new Set(cleaned.map((centre) => {
    const near = [...mz.keys()].filter((place) => Math.abs(mz[place] - centre) <= reach);
    return near.sort((a, b) => height[b] - height[a])[0];
  }));
}

function drawSide(spectrum, cleaned, side, sign, xOf) {
  const matched = matchedPlaces(spectrum, cleaned);
  const rank = (place) => matched.has(place) * 1000 + spectrum.height[place];
  const labels = [];
  const layer = add($("plot"), "g");
  for (const place of [...spectrum.mz.keys()].sort((a, b) => rank(b) - rank(a))) {
    const x = xOf(spectrum.mz[place]);
    if (x < FRAME.left || x > FRAME.right) continue;
    const y = FRAME.middle - sign * Math.max((FRAME.height * spectrum.height[place]) / 1000, 1);
    const colour = matched.has(place) ? side : "";
    const line = add(layer, "line", "", { x1: x, x2: x, y1: FRAME.middle, y2: y, class: `peak ${colour}` });
    add(line, "title", `m/z ${spectrum.mz[place]}, ${spectrum.height[place] / 10}%`);
    layer.prepend(line);
    const isFree = labels.every((label) => Math.abs(label.x - x) > 50 || sign * (label.y - y) > 12);
    if (labels.length < LABELS && isFree && (colour || spectrum.height[place] > 100)) {
      labels.push({ x, y });
      const within = Math.min(x, FRAME.right - 12);
      add($("plot"), "text", spectrum.mz[place].toFixed(4), { x: within, y: sign > 0 ? y - 4 : y + 12, class: colour });
    }
  }
  add($("plot"), "text", side, { x: FRAME.right, y: sign > 0 ? 11 : FRAME.bottom - 4, class: `side ${side}` });
}

function drawPlot(query, candidate) {
  const plot = $("plot");
  plot.replaceChildren();
  const all = [...query.mz, ...(candidate?.record.mz ?? []), query.precursor ?? query.mz[0] ?? 100];
  const margin = 0.06 * (Math.max(...all) - Math.min(...all)) + 2;
  const [low, high] = state.zoom ?? [Math.max(Math.min(...all) - margin, 0), Math.max(...all) + margin];
  const xOf = (mz) => FRAME.left + ((mz - low) / (high - low)) * (FRAME.right - FRAME.left);
  state.mzAt = (x) => low + ((x - FRAME.left) / (FRAME.right - FRAME.left)) * (high - low);
  for (const percent of [-100, -50, 0, 50, 100]) {
    const y = FRAME.middle - (percent * FRAME.height) / 100;
    add(plot, "line", "", { x1: FRAME.left, x2: FRAME.right, y1: y, y2: y, class: percent ? "grid" : "axis" });
    add(plot, "text", `${Math.abs(percent)}%`, { x: 18, y: y + 4 });
  }
  const power = 10 ** Math.floor(Math.log10((high - low) / 8));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 8);
  add(plot, "line", "", { x1: FRAME.left, x2: FRAME.right, y1: FRAME.bottom, y2: FRAME.bottom, class: "axis" });
  add(plot, "text", "m/z", { x: 14, y: FRAME.bottom + 16 });
  for (let tick = Math.ceil(low / step) * step; tick <= high; tick += step) {
    add(plot, "line", "", { x1: xOf(tick), x2: xOf(tick), y1: FRAME.bottom, y2: FRAME.bottom + 4, class: "axis" });
    add(plot, "text", Number(tick.toFixed(4)), { x: xOf(tick), y: FRAME.bottom + 16 });
  }
  drawSide(query, candidate?.ours ?? [], "query", 1, xOf);
  if (candidate) drawSide(candidate.record, candidate.theirs, "library", -1, xOf);
}

// Controls

function setRate(percent, source) {
  if (!(percent >= 0)) return;
  state.fdr = percent / 100;
  for (const input of [$("fdr"), $("slider")]) if (input !== source) input.value = percent;
  const before = refresh();
  choose(state.rows.indexOf(before));
}

function restart() {
  refresh();
  choose(0);
}

function zoomTo(range) {
  state.zoom = range;
  showDetail();
}

for (const column of COLUMNS) {
  const header = add($("table").tHead.rows[0], "th", column.header, { class: column.shown ? "number" : "" });
  header.addEventListener("click", () => {
    state.falling = state.column === column && !state.falling;
    state.column = column;
    restart();
  });
}
for (const { header, shown } of CANDIDATE_COLUMNS) add($("candidates").tHead.rows[0], "th", header, { class: shown ? "number" : "" });
for (const input of [$("fdr"), $("slider")]) input.addEventListener("input", () => setRate(input.valueAsNumber, input));
for (const input of [$("filter"), $("show")]) input.addEventListener("input", restart);
$("level").value = state.level;
$("level").addEventListener("input", () => {
  state.level = $("level").value;
  setRate($("fdr").valueAsNumber, $("fdr"));
});
$("previous").addEventListener("click", () => choose(state.at - (state.at % PAGE_ROWS) - PAGE_ROWS));
$("next").addEventListener("click", () => choose(state.at - (state.at % PAGE_ROWS) + PAGE_ROWS));
$("scroller").addEventListener("keydown", (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  choose(state.at + step);
  document.querySelector("#table .chosen")?.scrollIntoView({ block: "nearest" });
});
const mzUnder = (event) => state.mzAt(new DOMPoint(event.clientX, event.clientY).matrixTransform($("plot").getScreenCTM().inverse()).x);
$("plot").addEventListener("pointerdown", (event) => (state.drag = { mz: mzUnder(event), x: event.clientX }));
$("plot").addEventListener("pointerup", (event) => {
  const range = [state.drag?.mz, mzUnder(event)].sort((a, b) => a - b);
  if (Math.abs(event.clientX - state.drag?.x) > 5 && range[1] - range[0] > 0.01) zoomTo(range);
  state.drag = null;
});
$("plot").addEventListener("dblclick", () => zoomTo(null));

const named = data.files.filter(Boolean);
$("sources").textContent = named.slice(0, 3).join(", ") + (named.length > 3 ? ` and ${count(named.length - 3)} more` : "");
$("total").textContent = count(queries.length);
for (const caveat of data.caveats) add($("caveats"), "li", caveat);
$("method").textContent =
  "A probability is the chance that the query is that compound, stereochemistry aside. The error rate is the expected share " +
  `of wrong ones among the accepted spectra. Fragment tolerance: ${data.tolerance}. Made by dshdb.`;
if (!queries.some(isAccepted)) $("show").value = "all";
setRate(Number((data.fdr * 100).toFixed(6)));
