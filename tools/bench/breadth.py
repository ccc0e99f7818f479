"""Every public method and command, as cases for `beside`. What a checkout lacks is timed on the other alone."""

import dataclasses
import itertools
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dshdb
from dshdb.spectra import Library, write
from tools import data
from tools.bench import generated
from tools.bench.everyday import LENGTH, generate

Works = dict[str, Callable[[], object]]


def _repeat(call: Callable[[Any], object], arguments: Any) -> Callable[[], object]:
    return lambda: [call(argument) for argument in arguments]


def _list_common(db: Any, folder: Path, where: dict[str, object], ending: str) -> Works:
    numbers, ids = itertools.count(), db.ids()
    spare = iter(ids[::-1])
    (folder / "table.csv").write_text("id,remark\n" + "".join(f"{id},a\n" for id in ids[:100]))
    db.backup(folder / "saved")

    def back_up() -> None:
        db.backup(folder / "copy")
        shutil.rmtree(folder / "copy")

    return {
        "100 × len": _repeat(lambda _: len(db), range(100)),
        "100 × in": _repeat(db.__contains__, ids[:100]),
        "100 × get": _repeat(db.get, ids[:100]),
        "count": partial(db.count, where),
        "ids": db.ids,
        "rows": lambda: sum(1 for _ in db.rows()),
        "rows by a filter": lambda: list(db.rows(where=where)),
        "fields": db.fields,
        "info": db.info,
        "export": partial(db.export, folder / f"export{ending}"),
        "verify": db.verify,
        "backup": back_up,
        "update": lambda: db.update(where=where, set={"note": next(numbers)}),
        "update_from": partial(db.update_from, folder / "table.csv", dry_run=True),
        "delete": lambda: db.delete(next(spare)),
        "declare_fields": lambda: db.declare_fields(f"field{next(numbers)}"),
        "log": lambda: db.log(),
        "diff": lambda: db.diff(db.log(1)[0].version - 3),
        "revert": lambda: db.revert(db.log(1)[0].version - 1),
        "tag and untag": lambda: (db.tag("a"), db.tags(), db.untag("a")),
        "compact": lambda: (db.delete(next(spare)), db.compact()),
        "restore": partial(db.restore, folder / "saved"),
    }


def vectors(count: int, folder: Path) -> Works:
    rows, metadata = generate(count + 200)
    queries, numbers = rows[count:], itertools.count()

    def load(add: Callable[[dshdb.Database], object]) -> None:
        shutil.rmtree(folder / "again", ignore_errors=True)
        with dshdb.create(folder / "again", length=LENGTH, metric="cosine") as other:
            add(other)

    db = dshdb.create(folder / "db", length=LENGTH, metric="cosine")
    db.add(range(count), rows[:count], metadata[:count])
    db.export(folder / "rows.npz")
    return {
        "open": lambda: dshdb.open(folder / "db").close(),
        "200 × search": _repeat(db.search, queries),
        "search_many": partial(db.search_many, queries, threads=1),
        "explain": partial(db.explain, queries[0]),
        "evaluate": partial(db.evaluate, queries[:20]),
        "pairs": lambda: list(db.pairs(0.97, threads=1)),
        "cluster": partial(db.cluster, 0.97, threads=1),
        "add": partial(load, lambda other: other.add(range(count), rows[:count], metadata[:count])),
        "add_file": partial(load, lambda other: other.add_file(folder / "rows.npz")),
        "20 × upsert": _repeat(lambda _: db.upsert(next(numbers), queries[0], metadata[0]), range(20)),
        **_list_common(db, folder, {"tenant": "t7"}, ".npz"),
    }


def _list_spectra(count: int) -> list[dshdb.spectra.Spectrum]:
    warnings.simplefilter("ignore")
    stored = [one for one in data.massbank() if one.precursor_mz]
    if 10 * count < len(stored):
        return stored[: 10 * count : 10]
    grown = zip(generated.grown(stored, count), itertools.cycle(stored))
    return [dataclasses.replace(one, metadata=source.metadata) for one, source in grown]


def spectra(count: int, folder: Path) -> Works:
    stored, queries = _list_spectra(count), data.massbank_queries()[::40]
    library, run = Library.create(folder / "lib"), data.path("runs/S30657.mzML.gz")
    library.sync(stored, "public")
    few: dict[str, object] = {"contributor": "AAFC"}
    return {
        "222 × search": _repeat(library.search, queries),
        "search_many": partial(library.search_many, queries, mode="open", threads=1),
        "explain": partial(library.explain, queries[0]),
        "evaluate": partial(library.evaluate, queries, mode="open"),
        "20 × a new filter": _repeat(
            lambda one: library.search(one, where={"name": one.metadata["name"]}), queries[:20]
        ),
        "20 × identify": _repeat(library.identify, queries[:20]),
        "identify": partial(library.identify, queries, threads=1),
        "annotate": partial(library.annotate, run, threads=1),
        "occurrences": partial(library.occurrences, queries[0], "contributor"),
        "find": partial(library.find, 184.073),
        "audit": partial(library.audit, few, threads=1),
        "pairs": lambda: list(library.pairs(0.9, rank_by="cosine", threads=1)),
        "cluster": partial(library.cluster, threads=1),
        "network": partial(library.network, where=few, threads=1),
        "sync": partial(library.sync, stored, "public"),
        "upsert": partial(library.upsert, queries),
        **_list_common(library, folder, few, ".mgf"),
    }


def commands(count: int, folder: Path) -> Works:
    def run(line: str) -> None:
        if line.startswith(("add ", "add-", "create", "backup")):
            shutil.rmtree(folder / "new", ignore_errors=True)
        words = [str(folder / word[1:]) if word[0] == "@" else word for word in line.split()]
        subprocess.run([sys.executable, "-m", "dshdb", *words], capture_output=True, check=True)

    stored = data.massbank() if count == 0 else _list_spectra(count)
    for name, some in (("a.mgf", stored), ("a.msp", stored), ("q.mgf", data.massbank_queries())):
        write(folder / name, some)
    np.save(folder / "x.npy", generate(count or 3000)[0])
    shutil.copy(data.path("runs/S30657.mzML.gz"), folder / "run.mzML.gz")
    for line in (
        "sync @lib @a.mgf --origin a",
        "create @db --length 128 --metric cosine",
        "add @db @x.npy --origin a",
        "backup @lib @saved",
    ):
        run(line)
    few = "--where contributor=AAFC"
    lines = [
        *("add @new @a.mgf", "add @new @a.msp", "export @lib @out.mgf", "search @lib @q.mgf -o @hits.tsv"),
        *(
            "identify @lib @q.mgf",
            "annotate @lib @run.mzML.gz",
            "add-runs @new @run.mzML.gz",
            "find @lib --fragment 184.073",
        ),
        *(
            f"audit @lib {few}",
            f"network @lib {few} -o @a.graphml",
            f"cluster @lib {few}",
            f"pairs @lib {few} --min-score 20",
        ),
        *(
            "sync @lib @a.mgf --origin a",
            f"list @lib {few}",
            "fields @lib",
            "info @lib",
            "verify @lib",
            "get @db 7",
            "plan P1",
        ),
        *("create @new", f"update @lib {few} --set note=a", "delete @db 8", "log @lib", "diff @lib 1", "revert @db 1"),
        *("tag @db a", "index-text @db origin", "backup @lib @new", "compact @lib", "restore @lib @saved"),
    ]
    return {line.replace("@", ""): partial(run, line) for line in (lines if count else lines[:4])}


CASES: dict[str, Callable[[Path], Works]] = {
    f"{make.__name__}-{count}": partial(make, count)
    for make in (vectors, spectra, commands)
    for count in (3000, 300_000)
} | {"commands-massbank": partial(commands, 0)}
