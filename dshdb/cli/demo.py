"""A tour on generated data."""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import dshdb
from dshdb import op
from dshdb.cli.terminal import say, size

_ROWS, _LENGTH, _TOPICS, _QUERIES = 50_000, 256, 500, 500
_COMPOUNDS = 2100
_NEXT = """Next, on your own data:
   embeddings:    dshdb create db --length 384 --metric cosine; dshdb add db rows.npy; dshdb search db queries.npy
   mass spectra:  dshdb add lib library.msp; dshdb annotate lib runs/ -o compounds.tsv --report report.html"""


def _show_embeddings(folder: Path) -> None:
    random = np.random.default_rng(0)
    topics = random.integers(_TOPICS, size=_ROWS)
    rows = random.standard_normal((_TOPICS, _LENGTH), np.float32)[topics]
    rows += 1.5 * random.standard_normal(rows.shape, np.float32)
    queries = rows[:_QUERIES] + random.standard_normal((_QUERIES, _LENGTH), np.float32)
    with dshdb.create(folder, length=_LENGTH, metric="cosine") as db:
        say(f"1. Generating {_ROWS:,} embeddings of {_LENGTH} dimensions around {_TOPICS} topics, and noisy queries.")
        db.warm_up()
        started = time.perf_counter()
        db.add(range(_ROWS), rows, [{"topic": topic} for topic in topics.tolist()])
        seconds = time.perf_counter() - started
        say(f"   Added them in {seconds:.1f} s; the folder has {size(db.info()['bytes']['total'])}.")

        say("2. Searching for the query of row 7.")
        for hit in db.search(queries[7], k=3):
            say(f"   row {hit.id:<6} cosine {hit.score:.3f}  topic {hit.metadata['topic']}")
        say(f"   {db.explain(queries[7])}")

        say(f"3. Comparing {_QUERIES:,} searches for the ten nearest with exact ones.")
        say("   " + str(db.evaluate(queries)).replace("\n", "\n   "))

        say("4. Deleting the other half of the topics, and storing row 7 under a new id, in one transaction.")
        with db.transaction():
            deleted = db.delete(where={"topic": op.in_(list(range(1 - topics[7] % 2, _TOPICS, 2)))})
            db.upsert(_ROWS, rows[7])
        db.compact()
        say(f"   {deleted:,} rows went. After compacting, {len(db):,} rows take {size(db.info()['bytes']['total'])}.")
    with dshdb.open(folder) as db:
        pairs = ", ".join(f"{a} and {b}" for a, b, *_ in db.pairs(min_score=0.9))
        say(
            f"5. Opened again, verify finds {len(db.verify().problems)} problems. The near copies are the rows {pairs}."
        )


def _show_spectra(folder: Path) -> None:
    from dshdb.spectra import Library, Spectrum, write

    random = np.random.default_rng(0)
    fragments, precursors = random.uniform(50, 400, 3000), random.uniform(410, 600, _COMPOUNDS)
    compounds = [(np.sort(random.choice(fragments, 25, replace=False)), random.lognormal(0, 1, 25)) for _ in precursors]

    def measure(number: int, **fields: object) -> Spectrum:
        mz, intensity = compounds[number]
        errors = random.normal(size=(2, len(mz)))
        return Spectrum(
            mz + errors[0] / 1000, intensity * np.exp(errors[1] / 5), None, precursors[number], 1, "positive", fields
        )

    say(f"6. Generating a library of {_COMPOUNDS - 100:,} mass spectra, two runs and a blank.")
    (runs := folder / "runs").mkdir(parents=True)
    for name, numbers in {"leaf": range(50, 150), "root": range(80, 180), "blank": range(95, 105)}.items():
        heights = random.lognormal(11, 1, len(numbers)).round().tolist()
        scans = [
            measure(one, retention_time=5.0 * one, precursor_intensity=height)
            for one, height in zip(numbers, heights, strict=True)
        ]
        write(runs / f"{name}.mgf", scans)
    with Library.create(folder / "library") as library, Library.create(folder / "archive") as archive:
        library.add(
            measure(number, name=f"compound {number}", inchikey=f"{number:014d}") for number in range(100, _COMPOUNDS)
        )
        study = library.annotate(runs)
        study.report(folder / "report.html")
        say("7. Making a table of compounds by sample. The library lacks the compounds below 100.")
        say("   " + study.summary().replace("\n", "\n   "))
        archive.add_runs(runs)
        files = sorted(Path(str(line["file"])).name for line in archive.occurrences(measure(90)))
        say(f"8. Keeping the runs in an archive. The unknown compound 90 was seen in {' and '.join(files)}.")


def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="Keep the results in this new folder.")] = None,
) -> None:
    """Search generated embeddings, annotate generated runs, and say what happened.

    Example: dshdb demo
    """
    with contextlib.nullcontext(folder) if folder else tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as place:
        _show_embeddings(Path(place))
        _show_spectra(Path(place, "spectra"))
    say(f"Try: dshdb info {folder}, or open {folder / 'spectra' / 'report.html'}" if folder else _NEXT)
