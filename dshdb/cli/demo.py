"""A tour on generated data."""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

import dshdb
from dshdb.cli.terminal import say, size

_ROWS, _LENGTH, _QUERIES = 50_000, 2048, 1000
_NEXT = """Next, on your own data:
   binary codes:  dshdb create db --length 256 --packed; dshdb add db codes.npy; dshdb search db queries.npy
   mass spectra:  dshdb add lib library.msp; dshdb identify lib run.mgf --report report.html"""


def _tour(folder: Path) -> None:
    model = dshdb.Model.named("hamming(0.8)")
    with dshdb.create(folder, model, _LENGTH) as db:
        say(
            f"1. Generating {_ROWS:,} vectors of {_LENGTH} bits, and for each a query with a fifth of its bits flipped."
        )
        x, y = model.sample(_ROWS, _LENGTH)
        started = time.perf_counter()
        db.add(range(_ROWS), x, [{"even": row % 2 == 0} for row in range(_ROWS)])
        say(
            f"   Added them in {time.perf_counter() - started:.1f} s; the folder has "
            f"{size(db.info()['bytes']['total'])}."
        )

        say("2. Searching for the query of row 7. A score is a log-likelihood ratio: above 0 speaks for a match.")
        for hit in db.search(y[7], k=3):
            say(f"   row {hit.id:<6} score {hit.score:7.1f}")
        say(f"   {db.explain(y[7], k=1)}")

        say(f"3. Comparing {_QUERIES:,} searches with exact ones.")
        say("   " + str(db.evaluate(y[:_QUERIES], k=1)).replace("\n", "\n   "))

        say("4. Deleting the even rows, and storing row 7's vector under a new id, in one transaction.")
        with db.transaction():
            deleted = db.delete(where={"even": True})
            db.upsert(_ROWS, x[7], {"even": False})
        db.compact()
        say(f"   {deleted:,} rows went. After compacting, {len(db):,} rows take {size(db.info()['bytes']['total'])}.")
    with dshdb.open(folder) as db:
        found = " and ".join(str(hit.id) for hit in db.search(y[7], min_score=0, recall=1))
        say(
            f"5. Opened again, the query matches the rows {found}, and verify finds "
            f"{len(db.verify().problems)} problems."
        )
        pairs = ", ".join(f"{a} and {b}" for a, b, _ in db.pairs(min_score=100))
        say(f"6. Looking for near copies among all {len(db) * (len(db) - 1) // 2:,} pairs of rows: {pairs}.")


def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="Keep the database in this new folder.")] = None,
) -> None:
    """Build, change and search a generated database, and say what happened.

    Example: dshdb demo
    """
    with contextlib.nullcontext(folder) if folder else tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as place:
        _tour(Path(place))
    say(f"The database stays in {folder}. Try: dshdb info {folder}" if folder else _NEXT)
