"""A tour on generated data."""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import dshdb
from dshdb.cli.terminal import say, size

_ROWS, _LENGTH, _TOPICS, _QUERIES = 50_000, 256, 500, 500
_NEXT = """Next, on your own data:
   embeddings:    dshdb create db --length 384 --metric cosine; dshdb add db rows.npy; dshdb search db queries.npy
   mass spectra:  dshdb add lib library.msp; dshdb identify lib run.mgf --report report.html"""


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
            deleted = db.delete(where={"topic": {"$in": list(range(1 - topics[7] % 2, _TOPICS, 2))}})
            db.upsert(_ROWS, rows[7])
        db.compact()
        say(f"   {deleted:,} rows went. After compacting, {len(db):,} rows take {size(db.info()['bytes']['total'])}.")
    with dshdb.open(folder) as db:
        pairs = ", ".join(f"{a} and {b}" for a, b, *_ in db.pairs(min_score=0.9))
        say(
            f"5. Opened again, verify finds {len(db.verify().problems)} problems. The near copies are the rows {pairs}."
        )


def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="Keep the database in this new folder.")] = None,
) -> None:
    """Build, change and search a generated database, and say what happened.

    Example: dshdb demo
    """
    with contextlib.nullcontext(folder) if folder else tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as place:
        _show_embeddings(Path(place))
    say(f"The database stays in {folder}. Try: dshdb info {folder}" if folder else _NEXT)
