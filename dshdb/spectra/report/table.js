// The main table, and the controls around it.
const PAGE_ROWS = 100;
const SIGNS = { accepted: "✓", rejected: "✗" };
const COLUMNS = [
  { header: "✓", label: "Review", of: (row) => SIGNS[markOf(row)], style: "mark" },
  { header: "Compound", of: (row) => row.name, otherwise: (row) => row.note, style: "wide" },
  { header: study ? "Id" : "Query", of: (row) => row.id?.toString(), style: study ? "extra" : "id", when: () => study || $("show").value !== "compounds" },
  { header: "m/z", of: (row) => row.precursor, shown: fixed(4) },
  { header: "RT (min)", of: minutes, shown: fixed(2), style: study ? "" : "extra", when: () => study || scans.some((scan) => scan.time !== null) },
  { header: "Conf.", label: "Confidence", of: (row) => row.line.confidence, shown: count, when: () => study },
  { header: "Probability", of: (row) => (row.name ? row.probability : null), shown: chance, style: "extra" },
  { header: "q-value", of: (row) => row.q, shown: chance, when: () => !study },
  { header: "Scans", of: (row) => row.total, shown: count, style: "extra", when: () => !study && $("show").value === "compounds" },
  { header: "Highest", of: (row) => row.abundances.reduce((most, value) => Math.max(most, value), 0) || null, shown: amount, style: "extra", when: () => study },
  { header: "Blank", of: (row) => (row.line.in_blank ? "in blank" : null), style: "flag extra", when: () => samples.is_blank.includes(true) },
];
const listColumns = () => COLUMNS.filter((column) => !column.when || column.when());
const collate = new Intl.Collator("en", { numeric: true }).compare;

function sorted(rows) {
  const keyed = rows.map((row) => [state.column.of(row) ?? null, row]);
  keyed.sort(([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null);
    return (state.falling ? -1 : 1) * (typeof a === "string" ? collate(a, b) : a - b);
  });
  return keyed.map(([, row]) => row);
}

function showSummary() {
  const accepted = study ? VIEWS.compounds[1]() : scans.filter(isAccepted);
  const atLevel = (level) => [`level-${level}`, accepted.filter((row) => row.line.confidence === level).length, `confidence ${level}`];
  const figures = study ? [
    ["accepted", accepted.length, "annotated"], ...[1, 2, 3].map(atLevel), ["total", features.length, "rows"], ["samples", samples.names.length, "samples"],
  ] : [
    ["compounds", new Set(accepted.map((scan) => scan.hit.record.compound)).size, "compounds"],
    ["accepted", accepted.length, "spectra within the rate"],
    ["wrong", Math.round(accepted.reduce((sum, scan) => sum + 1 - probabilityOf(scan), 0)), "expected to be wrong"],
    ["total", scans.length, "queries"],
  ];
  $("summary").replaceChildren();
  for (const [id, number, label] of figures) {
    const figure = add($("summary"), "div");
    add(figure, "dd", count(number), { id });
    add(figure, "dt", label);
  }
}

function showHeader() {
  const head = $("table").tHead.rows[0];
  head.replaceChildren();
  for (const column of listColumns()) {
    const order = column !== state.column ? "none" : state.falling ? "descending" : "ascending";
    const cell = add(head, "th", "", { class: classOf(column), "aria-sort": order });
    add(cell, "button", column.header, { title: `Sort by ${column.label ?? column.header}` });
    cell.addEventListener("click", () => {
      Object.assign(state, { falling: state.column === column && !state.falling, column });
      refresh();
      head.cells[listColumns().indexOf(column)].firstChild.focus();
    });
  }
}

function showPage(first) {
  const last = Math.max(Math.ceil(state.rows.length / PAGE_ROWS) - 1, 0);
  const before = state.first;
  state.first = Math.max(Math.min(Math.floor(first / PAGE_ROWS), last), 0) * PAGE_ROWS;
  const page = state.rows.slice(state.first, state.first + PAGE_ROWS);
  const body = $("table").tBodies[0];
  const columns = listColumns();
  body.replaceChildren();
  for (const row of page) {
    const element = addRow(body, columns, row);
    element.className = `${row.isAccepted ? "" : "weak"} ${markOf(row)} ${row === state.row ? "chosen" : ""}`;
    element.addEventListener("click", () => {
      choose(row);
      if (matchMedia("(max-width: 900px)").matches) $("detail").scrollIntoView();
    });
  }
  $("nothing").hidden = page.length > 0;
  $("range").textContent = page.length ? `${count(state.first + 1)} to ${count(state.first + page.length)} of ${count(state.rows.length)}` : "";
  $("first").disabled = $("previous").disabled = state.first === 0;
  $("last").disabled = $("next").disabled = state.first === last * PAGE_ROWS;
  // Only the table scrolls, so that the page stays where a narrow window has it.
  const [box, chosen] = [$("scroller"), body.querySelector(".chosen")];
  if (!chosen && state.first !== before) box.scrollTop = 0;
  if (!chosen) return;
  const [highest, lowest] = [chosen.offsetTop - $("table").tHead.offsetHeight, chosen.offsetTop + chosen.offsetHeight - box.clientHeight];
  box.scrollTop = Math.min(Math.max(box.scrollTop, lowest), highest);
}

// A row that only stands in for the reviewer's choice gives way once that is listed again.
function choose(row, isStandIn = false) {
  if (row?.key !== state.row?.key) {
    Object.assign(state, { scan: 0, candidate: null, zoom: null });
    $("detail").scrollTop = 0;
  }
  if (!isStandIn) state.wanted = row?.key;
  state.row = row;
  state.scan = Math.min(state.scan, Math.max((row?.scans.length ?? 0) - 1, 0));
  showPage(state.rows.indexOf(row));
  showDetail();
  const view = { percent: state.fdr * 100, level: state.level, show: $("show").value, filter: $("filter").value, wanted: state.wanted };
  history.replaceState({ ...view, page: data.key }, "");
}

function explainEmptiness() {
  if (study || scans.some(isAccepted)) return data.reason ? `${capitalised(data.reason)}.` : "";
  const open = scans.filter((scan) => scan.hit && scan.matchQ <= state.fdr).length;
  const advice = open ? `${count(open)} are if an isomer counts as right: choose "Or an isomer".` : 'Raise it, or see the best matches under "All scans".';
  return `No scan is within this error rate. ${advice}`;
}

// The chosen row stays chosen while it is listed. So does its scan, if the view changes between compounds and scans.
function refresh() {
  const words = $("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  if (!listColumns().includes(state.column)) state.column = listColumns().find((column) => ["Conf.", "q-value"].includes(column.header));
  const rows = VIEWS[$("show").value][1]().filter((row) => words.every((word) => matches(row, word)));
  state.rows = sorted(rows.toSorted((a, b) => b.probability - a.probability || 0));
  const scan = state.row?.scans[state.scan];
  showHeader();
  $("reason").textContent = explainEmptiness();
  const byKey = (key) => state.rows.find((row) => row.key === key);
  const same = byKey(state.wanted) ?? state.rows.find((row) => row.scans.includes(scan));
  choose(same ?? byKey(state.row?.key) ?? state.rows[0], Boolean(state.wanted));
}

function mark(verdict) {
  if (!state.row) return;
  setMark(state.row, verdict);
  showPage(state.first);
  showDetail();
}

function setRate(percent, source) {
  const isValid = percent >= 0 && percent <= 100;
  $("fdr").setAttribute("aria-invalid", !isValid);
  $("bad-rate").textContent = isValid ? "" : `Give a rate from 0 to 100. It is still ${Number((state.fdr * 100).toFixed(6))}%.`;
  if (!isValid) return;
  state.fdr = percent / 100;
  for (const input of [$("fdr"), $("slider")]) if (input !== source) input.value = percent;
  showSummary();
  refresh();
}

for (const [name, [label]] of Object.entries(VIEWS)) add($("show"), "option", label, { value: name });
for (const input of [$("fdr"), $("slider")]) input.addEventListener("input", () => setRate(input.valueAsNumber, input));
for (const input of [$("filter"), $("show")]) input.addEventListener("input", refresh);
$("level").addEventListener("input", () => {
  state.level = $("level").value;
  setRate(Number((state.fdr * 100).toFixed(6)));
});
const turns = { first: () => 0, previous: () => state.first - PAGE_ROWS, next: () => state.first + PAGE_ROWS, last: () => Infinity };
for (const [id, turn] of Object.entries(turns)) $(id).addEventListener("click", () => {
  showPage(turn());
  choose(state.rows[state.first]);
  $("scroller").focus({ preventScroll: true });
});
for (const verdict of Object.keys(SIGNS)) $(`mark-${verdict}`).addEventListener("click", () => mark(verdict));
$("download").addEventListener("click", download);
$("load").addEventListener("click", () => $("table-file").click());
$("table-file").addEventListener("change", async ({ target }) => {
  const [file] = target.files;
  const taken = takeMarks(await file.text());
  target.value = "";
  refresh();
  $("reason").textContent = `${count(taken)} marks were taken from ${file.name}.`;
});
addEventListener("storage", () => {
  loadMarks();
  showPage(state.first);
  showDetail();
});
$("scroller").addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const step = { ArrowDown: 1, ArrowUp: -1, PageDown: PAGE_ROWS, PageUp: -PAGE_ROWS, Home: -Infinity, End: Infinity }[event.key];
  const verdict = { a: "accepted", r: "rejected" }[event.key.toLowerCase()];
  if (step || verdict) event.preventDefault();
  if (verdict) mark(verdict);
  if (step) choose(state.rows[Math.max(Math.min(state.rows.indexOf(state.row) + step, state.rows.length - 1), 0)]);
});
addEventListener("resize", () => state.row && showScan());

const sources = study ? samples.names : data.files;
document.title = $("heading").textContent = study ? "Compounds of a study" : "Identifications";
$("sources").textContent = sources.slice(0, 2).join(", ") + (sources.length > 2 ? ` and ${count(sources.length - 2)} more` : "");
for (const caveat of data.caveats) add($("caveats"), "li", caveat);
const settings = Object.entries(data.provenance).filter(([, value]) => value !== null).map(([name, value]) => (
  `${name.replaceAll("_", " ")}: ${typeof value === "object" ? JSON.stringify(value) : value}${name === "rt_tolerance" ? " s" : ""}`
));
$("method").textContent = `Made on ${data.date} by ${settings.join(" · ")}. A probability is the chance of that compound, stereochemistry aside.`;
$("rate").hidden = $("level").hidden = Boolean(study);
loadMarks();
const isEmpty = !VIEWS.compounds[1]().length || features?.[0]?.line.change;
const first = { percent: (data.fdr ?? 0) * 100, level: state.level, show: isEmpty ? "all" : "compounds", filter: "" };
const view = history.state?.page === data.key ? history.state : first;
Object.assign(state, { level: view.level, wanted: view.wanted });
for (const id of ["level", "show", "filter"]) $(id).value = view[id];
setRate(Number(view.percent.toFixed(6)));
