// The chosen row: its verdict, structures and abundances, its scans, and one scan's candidates.
const LISTED_SCANS = 50;
const MEANINGS = { 1: "its spectrum and retention time agree with a standard", 2: "this compound is accepted", 3: "this compound or an isomer" };
const minutes = (item) => (item.time === null ? null : item.time / 60);
const SCAN_COLUMNS = [
  { header: "Scan", of: (scan) => [data.files.length > 1 && data.files[scan.file], scan.label].filter(Boolean).join(": "), style: "wide small" },
  { header: "m/z", of: (scan) => scan.precursor, shown: fixed(4) },
  { header: "RT (min)", of: minutes, shown: fixed(2) },
  { header: "Match", of: (scan) => scan.match, shown: chance },
];
const CANDIDATE_COLUMNS = [
  { header: "Compound", of: (candidate) => nameOf(candidate), style: "wide" },
  ...(study ? [] : [{ header: "Probability", of: (candidate) => candidate.probability, shown: chance }]),
  { header: "Score", of: (candidate) => candidate.score, shown: fixed(1), style: "extra" },
  { header: "Entropy", of: (candidate) => candidate.entropy, shown: fixed(2) },
  { header: "Cosine", of: (candidate) => candidate.cosine, shown: fixed(2), style: "extra" },
  { header: "Peaks", of: (candidate) => candidate.pairs.length / 2, shown: count, style: "extra" },
  { header: "Δ mDa", of: (candidate) => candidate.difference * 1000, shown: fixed(1) },
];
const CAUSES = {
  "no precursor": "The scan has no precursor m/z.",
  "no peak left after cleaning": "The scan is empty, or has peaks only at and above its precursor.",
  "no candidate": "No library spectrum of this ion mode has its precursor m/z.",
  "no candidate in the filter": "The library has spectra with its precursor m/z, but the filter leaves them out.",
  "no shared peak": "Library spectra have its precursor m/z, but none of its fragments.",
  "no spectrum": "No MS2 spectrum joins this feature.",
  "match too weak": "Its best match is not accepted at this error rate.",
  "its standard elutes at another time": "The standard of this compound elutes at another time, so it is an isomer.",
};
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

const isOwn = (candidate) => Boolean(state.row.inchikey) && compoundOf(candidate).inchikey?.startsWith(state.row.inchikey.slice(0, 14));
const nameOf = (candidate) => (study && isOwn(candidate) && state.row.rivals[0]?.name) || compoundOf(candidate).name;

function describeVerdict(row) {
  const { line } = row;
  const [scan] = row.scans;
  const parts = [markOf(row) && `The reviewer has ${markOf(row)} ${ownMark(row) ? "this row" : "its compound"}.`, line?.change && `Change: ${line.change}${line.old_name ? `, from ${line.old_name} at confidence ${line.old_confidence}` : ""}.`];
  if (line?.confidence) {
    const errors = [line.error_ppm !== null && `${line.error_ppm} ppm`, line.rt_error !== null && `${line.rt_error} s from the standard`];
    parts.push(`Confidence ${line.confidence}: ${MEANINGS[line.confidence]}.`);
    parts.push(`Probability ${chance(line.probability)}, and ${chance(line.match_probability)} with its isomers.`);
    parts.push(`${[line.formula, line.adduct, ...errors].filter(Boolean).join(", ")}.`);
  } else if (!study && scan.hit) {
    const status = row.isAccepted ? "Within the error rate" : "Beyond the error rate";
    parts.push(`${status}: probability ${chance(scan.hit.probability)}, and ${chance(scan.match)} with its isomers.`);
    parts.push(`The precursors differ by ${((scan.hit.difference / scan.precursor) * 1e6).toFixed(1)} ppm.`);
  }
  return [...parts, CAUSES[row.note] ?? (row.name && row.note && `${capitalised(row.note)}.`), line?.in_blank && "It is not clearly above the blanks."].filter(Boolean).join(" ");
}

function showMarks() {
  for (const mark of ["accepted", "rejected"]) $(`mark-${mark}`).setAttribute("aria-pressed", ownMark(state.row) === mark);
}

function showDetail() {
  const { row } = state;
  $("detail").hidden = !row;
  if (!row) return;
  $("title").textContent = row.name ?? capitalised(row.note ?? "not annotated");
  $("verdict").textContent = describeVerdict(row);
  showMarks();
  $("rivals").replaceChildren();
  const isDrawn = row.rivals.some((rival) => data.structures[rival.structure]);
  for (const rival of isDrawn || row.rivals.length > 1 ? row.rivals : []) {
    const figure = add($("rivals"), "figure");
    if (data.structures[rival.structure]) drawStructure(figure, data.structures[rival.structure], rival.name);
    add(figure, "figcaption", `${rival.name}: ${chance(rival.probability)}`);
  }
  $("by-sample").hidden = !row.abundances || (!study && data.files.length < 2);
  if (row.abundances) drawAbundances(row.abundances);
  showScan();
}

function showScan() {
  const listed = state.row.scans.slice(0, LISTED_SCANS);
  const scan = listed[state.scan];
  $("scan").hidden = $("more").hidden = !scan;
  if (!scan) return;
  const total = Math.max(state.row.total, listed.length);
  $("scans-title").textContent = total > listed.length ? `The best ${listed.length} of ${count(total)} scans` : total > 1 ? `${total} scans` : "The scan";
  fillChoices($("scans"), SCAN_COLUMNS, listed, state.scan, (place) => {
    Object.assign(state, { scan: place, candidate: null });
    showScan();
  });
  // The row's own compound comes up first, even if this one scan favours an isomer.
  state.candidate ??= Math.max(scan.candidates.findIndex(isOwn), 0);
  const candidate = scan.candidates[state.candidate];
  $("evidence").hidden = $("about").hidden = !candidate;
  fillChoices($("candidates"), CANDIDATE_COLUMNS, scan.candidates, state.candidate, (place) => {
    state.candidate = place;
    showScan();
  });
  $("record").replaceChildren();
  for (const [name, value] of candidate ? [["id", candidate.record.id], ...candidate.record.fields] : []) {
    add($("record"), "dt", name);
    add($("record"), "dd", value);
  }
  drawPlot(scan, candidate);
}
