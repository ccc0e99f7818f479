// A reviewer's marks, which the browser keeps, and the download of the table with them.
const STORE = `dshdb ${data.key}`;
let marks = {};

function loadMarks() {
  try {
    marks = JSON.parse(localStorage.getItem(STORE)) ?? marks;
  } catch {
    $("unsaved").hidden = false;
  }
}

// Giving a row the mark that it has takes the mark away.
function setMark(row, mark) {
  loadMarks(); // another tab may have added some
  if (marks[row.key] === mark) delete marks[row.key];
  else marks[row.key] = mark;
  try {
    localStorage.setItem(STORE, JSON.stringify(marks));
  } catch {
    $("unsaved").hidden = false;
  }
}

// Text that a spreadsheet would run as a formula gets an apostrophe, by the rules of base/sheets.py.
function toCell(value) {
  if (typeof value !== "string") return typeof value === "boolean" ? (value ? "True" : "False") : String(value ?? "");
  let text = value.replace(/[\x00-\x1f\x7f-\x9f]+/g, " ").replace(/([;,])(?=[ "]*(?:[=@]|[-+][\w .+*-]{1,99}[(|!]))/g, "$1'");
  if (/^\s*[=+\-@]/.test(text) && !/^[-+]\d+(\.\d+)?$/.test(value)) text = `'${text}`;
  return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
}

function describe(row) {
  if (study) {
    const line = { ...row.line, time_unit: "s", abundance: study.measure, provenance: data.madeBy };
    return [...Object.values(line), ...row.abundances];
  }
  const [scan] = row.scans;
  const about = [row.name, row.formula, row.inchikey, row.precursor, row.time, scan.hit?.record.id, row.total];
  const certainty = [scan.hit?.probability, scan.q, scan.match, scan.matchQ].map((value) => Number((value ?? 0).toFixed(4)));
  return [...about, ...certainty, data.files[scan.file], scan.id, row.note, "s", data.madeBy, ...(row.abundances ?? [])];
}

// No filter applies, or it would drop marks. The compounds and the scans of `identify` are two tables.
function download() {
  const rows = VIEWS[!study && $("show").value === "compounds" ? "compounds" : "all"][1]();
  const header = study?.columns ?? [
    "name", "formula", "inchikey", "precursor_mz", "retention_time", "id", "scans", "probability", "q_value", "match_probability",
    "match_q_value", "query_file", "query_id", "note", "time_unit", "provenance", ...(rows[0]?.abundances ? data.files : []),
  ];
  const lines = [["review", ...header], ...rows.map((row) => [marks[row.key], ...describe(row)])];
  const text = lines.map((cells) => `${cells.map(toCell).join("\t")}\n`).join("");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/tab-separated-values" }));
  link.download = "reviewed.tsv";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
