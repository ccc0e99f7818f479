// The data as objects, and the rows of the main table. A row is a compound, a feature or a scan, with its `scans`.
const study = data.study;
const state = { fdr: data.fdr, level: data.level, column: null, falling: false, rows: [], first: 0, row: null, scan: 0, candidate: 0, zoom: null };
const toPeaks = ([steps, height, hidden]) => ({ mz: steps.map((step) => step / 10000), height, hidden });

const records = data.records.map(([id, compound, listed, structure, peaks]) => {
  const fields = new Map();
  for (let at = 0; at < listed.length; at += 2) fields.set(data.texts[listed[at]], data.texts[listed[at + 1]]);
  return { id, compound, fields, structure, peaks, name: fields.get("name") || id };
});
// A compound has one name, and its key and structure come from any of its records.
const compounds = new Map([...Map.groupBy(records, (record) => record.compound)].map(([number, some]) => {
  const names = [...Map.groupBy(some, (record) => record.name)].sort((a, b) => b[1].length - a[1].length).map(([name]) => name);
  const [formula, inchikey] = ["formula", "inchikey"].map((field) => some.map((record) => record.fields.get(field)).find(Boolean));
  const structure = some.find((record) => data.structures[record.structure])?.structure;
  return [number, { name: names[0], names, formula, inchikey, structure, subject: inchikey?.slice(0, 14) ?? names.toSorted()[0] }];
}));
const compoundOf = (candidate) => compounds.get(candidate?.record.compound);
const scans = data.queries.map(([file, id, label, name, precursor, time, q, matchQ, match, cause, peaks, listed], number) => {
  const candidates = listed.map(([record, probability, score, entropy, cosine, difference, pairs]) => (
    { record: records[record], probability, score, entropy, cosine, difference, pairs }
  ));
  const hit = candidates[0]?.pairs.length ? candidates[0] : undefined; // one that shares no peak is not named
  return { number, file, id, label, name, precursor, time, q, matchQ, match, cause: data.causes[cause], peaks, candidates, hit };
});

// The rows of `identify` follow the error rate and the level.
const qOf = (scan) => (state.level === "match" ? scan.matchQ : scan.q);
const probabilityOf = (scan) => scan.hit && (state.level === "match" ? scan.match : scan.hit.probability);
const isAccepted = (scan) => Boolean(scan.hit) && qOf(scan) <= state.fdr;

function rowOfScans(what, some) {
  const [best] = some;
  const { name, formula, inchikey, names = [], subject } = compoundOf(best.hit) ?? {};
  const rivals = best.candidates.filter((one, place) => one.pairs.length && (place === 0 || one.probability > 0.01));
  return {
    key: what[0], what, compound: subject && [`compound ${subject}`, 0, 0], scans: some, total: some.length, id: best.label,
    precursor: best.precursor, time: best.time, name, formula, inchikey, note: best.cause,
    probability: probabilityOf(best), q: best.hit ? qOf(best) : null, isAccepted: isAccepted(best),
    rivals: rivals.map((one) => ({ ...compoundOf(one), probability: one.probability })),
    words: [...names, ...some.flatMap((scan) => [data.files[scan.file], scan.id, scan.label, scan.name, scan.hit?.record.id])],
  };
}

function listCompounds(test) {
  const byCompound = Map.groupBy(scans.filter(test).sort((a, b) => qOf(a) - qOf(b)), (scan) => compoundOf(scan.hit).subject);
  return [...byCompound].map(([subject, some]) => {
    const abundances = data.files.map(() => 0);
    for (const scan of some) abundances[scan.file] += isAccepted(scan);
    return { ...rowOfScans([`compound ${subject}`, 0, 0], some), abundances };
  });
}

const describeScan = (scan) => `scan ${[data.files[scan.file], scan.id, scan.precursor, scan.time, compoundOf(scan.hit)?.subject]}`;
const listScans = (test) => scans.filter(test).map((scan) => ({ ...rowOfScans([describeScan(scan), 0, 0], [scan]), key: `scan ${scan.number}` }));

// The rows of `annotate` are fixed. In their abundances, 0 stands for none and "0" for zero, which keeps the page small.
const features = study?.rows.map(([cells, abundances, rivals, shown, synonyms], number) => {
  const line = Object.fromEntries(cells.map((cell, at) => [study.columns[at], cell]));
  return {
    what: [`${data.provenance.features ? line.feature_id : ""} ${line.inchikey?.slice(0, 14) ?? rivals[0]?.[0]}`, line.precursor_mz, line.retention_time ?? 0],
    key: `row ${number}`, line, scans: shown.map((at) => scans[at]), total: line.scans, id: line.feature_id,
    precursor: line.precursor_mz, time: line.retention_time, name: line.name, formula: line.formula, inchikey: line.inchikey,
    note: line.note ?? line.change, probability: line.probability, q: line.match_q_value, isAccepted: Boolean(line.confidence),
    abundances: abundances.map((cell) => (cell === 0 ? null : Number(cell))),
    rivals: rivals.map(([name, probability, structure]) => ({ name, probability, structure })),
    words: [line.isomers, line.library_id, line.change, line.old_name, ...synonyms],
  };
});
const samples = study?.samples ?? { names: data.files, groups: [], is_blank: [] };

const VIEWS = study ? {
  compounds: ["Annotated", () => features.filter((row) => row.isAccepted)],
  clean: ["Annotated, above the blanks", () => features.filter((row) => row.isAccepted && !row.line.in_blank)],
  sure: ["Confidence 1 and 2", () => features.filter((row) => row.isAccepted && row.line.confidence < 3)],
  unmarked: ["Not yet reviewed", () => features.filter((row) => row.isAccepted && !markOf(row))],
  all: ["All rows", () => features],
} : {
  compounds: ["Compounds", () => listCompounds(isAccepted)],
  accepted: ["Scans within the rate", () => listScans(isAccepted)],
  rejected: ["Other scans", () => listScans((scan) => !isAccepted(scan))],
  all: ["All scans", () => listScans(() => true)],
};

// A number finds the rows whose m/z rounds to it, or lies within 0.005 of it. Anything is also looked for as text.
function matches(row, word) {
  const decimals = /^\d+[.,](\d*)$/.exec(word)?.[1].length;
  const reach = Math.max(0.5 * 10 ** -(decimals ?? 0), 0.005);
  if (decimals !== undefined && Math.abs(row.precursor - Number(word.replace(",", "."))) <= reach) return true;
  row.text ??= [row.id, row.name, row.formula, row.inchikey, row.precursor, ...row.words].join("\n").toLowerCase();
  return row.text.includes(word);
}
