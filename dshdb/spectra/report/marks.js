// A reviewer's marks, which the browser keeps, and the tables that carry them.
// A mark is for what a row is: a `subject` such as its compound, with an m/z and a time. So it outlasts the page.
const STORE = `dshdb marks ${JSON.stringify([Boolean(study), ...samples.names.toSorted()])}`;
const SAME_ION = 0.01;
const SAME_TIME = (data.provenance.rt_tolerance ?? 0) / 5;
let marks = new Map(); // by subject, a list of [m/z, time, mark]; the mark is "" once it has been taken away

function loadMarks() {
  try {
    marks = new Map(JSON.parse(localStorage.getItem(STORE)) ?? marks);
  } catch {
    $("unsaved").hidden = false;
  }
}

function saveMarks() {
  try {
    localStorage.setItem(STORE, JSON.stringify([...marks]));
  } catch {
    $("unsaved").hidden = false;
  }
}

function findEntry([subject, mz, time]) {
  const near = (marks.get(subject) ?? []).filter(([own, at]) => Math.abs(own - mz) <= SAME_ION && Math.abs(at - time) <= SAME_TIME);
  return near.sort((a, b) => Math.abs(a[1] - time) - Math.abs(b[1] - time))[0];
}

function putMark([subject, mz, time], mark) {
  const entry = findEntry([subject, mz, time]);
  if (entry) entry[2] = mark;
  else marks.set(subject, [...(marks.get(subject) ?? []), [mz, time, mark]]);
}

const ownMark = (row) => findEntry(row.what)?.[2] ?? row.line?.review ?? "";
const markOf = (row) => ownMark(row) || (row.compound && findEntry(row.compound)?.[2]) || "";

// Giving a row the mark that it has takes the mark away.
function setMark(row, mark) {
  loadMarks(); // another tab may have added some
  putMark(row.what, ownMark(row) === mark ? "" : mark);
  saveMarks();
}

// In a table, what a mark is for is one word, which no spreadsheet alters.
const toWord = (what) => `for:${encodeURIComponent(JSON.stringify(what))}`;

// Returns how many marks the table has.
function takeMarks(text) {
  loadMarks();
  const found = [...text.matchAll(/^"?(accepted|rejected)\b.*[\t,;]"?for:([^\s",;]+)/gim)];
  for (const [, mark, word] of found) putMark(JSON.parse(decodeURIComponent(word)), mark.toLowerCase());
  saveMarks();
  return found.length;
}

// Text that a spreadsheet would run as a formula gets an apostrophe, by the rules of base/sheets.py.
function toCell(value) {
  if (typeof value !== "string") return typeof value === "boolean" ? (value ? "True" : "False") : String(value ?? "");
  let text = value.replace(/[\x00-\x1f\x7f-\x9f]+/g, " ").replace(/([;,])(?=[ "]*(?:[=@]|[-+][\w .+*-]{1,99}[(|!]))/g, "$1'");
  if (/^\s*[=+\-@]/.test(text) && !/^[-+]\d+(\.\d+)?$/.test(value)) text = `'${text}`;
  return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
}

function describe(row) {
  if (study) return { ...row.line, time_unit: "s", abundance: study.measure, provenance: data.madeBy };
  const [scan] = row.scans;
  const rounded = (value) => Number((value ?? 0).toFixed(4));
  return {
    kind: row.abundances ? "compound" : "scan", within_rate: row.isAccepted, fdr: state.fdr, level: state.level,
    name: row.name, formula: row.formula, inchikey: row.inchikey, precursor_mz: row.precursor, retention_time: row.time,
    id: scan.hit?.record.id, scans: row.total, probability: rounded(scan.hit?.probability), q_value: rounded(scan.q),
    match_probability: rounded(scan.match), match_q_value: rounded(scan.matchQ), query_file: data.files[scan.file],
    query_id: scan.id, note: row.note, time_unit: "s", provenance: data.madeBy,
  };
}

// No filter applies, and every marked row is there, whatever the view and the rate.
function listDownloaded() {
  if (study) return features;
  const marked = listCompounds((scan) => scan.hit).filter(ownMark);
  if ($("show").value !== "compounds") return [...listScans(() => true), ...marked];
  const listed = listCompounds(isAccepted);
  const keys = new Set(listed.map((row) => row.key));
  return [...listed, ...marked.filter((row) => !keys.has(row.key)), ...listScans(() => true).filter(ownMark)];
}

function download() {
  const rows = listDownloaded();
  const columns = study?.columns.slice(0, -samples.names.length) ?? Object.keys(rows[0] ? describe(rows[0]) : {});
  const named = columns.filter((name) => name !== "review");
  const others = study?.columns.slice(-samples.names.length) ?? ($("show").value === "compounds" ? data.files : []);
  const lines = [["review", ...named, ...others, "review_key"], ...rows.map((row) => {
    const cells = describe(row);
    const what = ownMark(row) || !markOf(row) ? row.what : row.compound;
    return [markOf(row), ...named.map((name) => cells[name]), ...others.map((_, at) => row.abundances?.[at]), toWord(what)];
  })];
  const text = lines.map((cells) => `${cells.map(toCell).join("\t")}\n`).join("");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/tab-separated-values" }));
  link.download = "reviewed.tsv";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
