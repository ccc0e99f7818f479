"""The experiments on spectra and images. The paper's own spectra were not published."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import dshdb
from dshdb.base.arrays import Array
from dshdb.spectra import Spectrum
from dshdb.spectra.engine import fit
from dshdb.spectra.engine.encoding import Encoding
from dshdb.spectra.tolerance import UNITS, Tolerance
from tools import data
from tools.paper import methods
from tools.paper.joining import Task
from tools.paper.sheet import Row, Sheet

_LENGTH = 2000  # bins of 1 Da


def _binned(scheme: Encoding, spectra: Sequence[Spectrum]) -> Array:
    heads, entries = fit.encode_spectra(scheme, spectra)
    rows = np.repeat(np.arange(len(spectra)), heads["count"])
    bins = entries["position"] // UNITS
    vectors = np.zeros((len(spectra), _LENGTH), np.uint8)
    vectors[rows[bins < _LENGTH], bins[bins < _LENGTH]] = entries["symbol"][bins < _LENGTH]
    return vectors


def _fitted(scheme: Encoding, spectra: Sequence[Spectrum], field: str) -> dshdb.Model:
    groups = fit.label_spectra(spectra, field, with_mode=True)
    sources = fit.label_spectra(spectra, "contributor") if field == "inchikey" else np.arange(len(spectra))
    pairs = fit.pairs_by_label(fit.encode_spectra(scheme, spectra), groups, sources)
    vectors = _binned(scheme, spectra)
    return dshdb.Model.fit(vectors[pairs[:, 0]], vectors[pairs[:, 1]], shape=(scheme.alphabet,) * 2)


def _with_speedups(row: Row) -> Row:
    return row | {f"× {name}": row[name] / row["dshdb"] for name in ("brute force", "LSH-Hamming")}


def spectra(sheet: Sheet) -> None:
    step = 40 if sheet.quick else 1
    runs = data.spectra("peptides/openms_bsa_3runs_all_ms2.mgf.gz")
    peptides = data.labelled_peptides()
    sets = {
        "MassBank": (data.massbank(), "inchikey", data.massbank()[::step], data.massbank_queries()[::step]),
        "peptides": (
            peptides,
            "group",
            (peptides + data.spectra("peptides/nist_bsa_consensus.msp.gz") + runs[::2])[::step],
            runs[1::2][::step],
        ),
    }
    rows: list[Row] = []
    figure = Figure((10, 6.5), layout="constrained")
    for name, (training, field, stored, queries) in sets.items():
        for symbols in ("log4",) if sheet.quick else ("log4", "log2", "rank"):
            scheme = Encoding(Tolerance(0.5, 0), symbols, binned=True)
            model = _fitted(scheme, training, field)
            x = _binned(scheme, stored)
            y = _binned(scheme, queries)
            np.savetxt(sheet.out / f"6-matrix-{name}-{symbols}.tsv", model.joint, "%.4g", "\t")
            figure.colorbar(
                figure.add_subplot(2, 3, len(rows) + 1, title=f"{name}, {symbols}: log10 p").imshow(
                    np.log10(model.joint)
                )
            )
            task = Task(model, x[x.any(1)], y[y.any(1)])
            row = {"data": name, "encoding": symbols, "λ*": model.exponents().lam, "N": len(task.x), "M": len(task.y)}
            rows.append(
                _with_speedups(row | methods.baselines(task, 0.9) | methods.ours(sheet, task, 0.9, sparse=True))
            )
    figure.savefig(sheet.out / "6-matrices.png", dpi=110)
    sheet.table("6-spectra", rows)


def images(sheet: Sheet) -> None:
    x, y = data.cifar()
    model = dshdb.Model.fit(x[-5000:], y[-5000:])
    n = 1000 if sheet.quick else 25_000
    task = Task(model, x[:n], y[:n])
    row = {"λ*": model.exponents().lam, "N": n} | methods.baselines(task, 0.99) | methods.papers_tree(task, 0.99)
    sheet.table("7-images", [_with_speedups(row | methods.ours(sheet, task, 0.99))])
