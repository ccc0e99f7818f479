"""The experiments that need no index."""

import numpy as np

import dshdb
from dshdb.theory import exponents
from tools.paper import dubiner, inner_product
from tools.paper.sheet import Sheet


def inner_products(sheet: Sheet) -> None:
    rows = []
    for name in ("example1", "hamming(0.7)", "hamming(0.8)", "hamming(0.9)", "4x4"):
        model = dshdb.Model.named(name)
        x, y = model.sample(200, 2000)
        left, right = inner_product.embed(model, x, y)
        error = np.abs((left * right).sum(1) - [model.score(*pair) for pair in zip(x, y, strict=True)]).max()
        true, random = (float(inner_product.angles(left, np.roll(right, shift, 0)).mean()) for shift in (0, 1))
        rows.append(
            {
                "model": name,
                "largest |dot - score|": float(error),
                "true pairs, degrees": true,
                "random pairs, degrees": random,
            }
        )
    sheet.table("0-inner-products", rows)


def against_dubiner(sheet: Sheet) -> None:
    rows = [
        {"p": p, "ForestDSH": dshdb.Model.named(f"hamming({p})").exponents().lam}
        | {f"Dubiner, N = {n:,}": dubiner.exponent(p, 1000, n) for n in (1000, 100_000, 10**9)}
        for p in np.linspace(0.55, 0.95, 3 if sheet.quick else 9).round(2).tolist()
    ]
    sheet.table("1-dubiner-exponents", rows)
    sheet.plot("1-dubiner-exponents", rows, "p", list(rows[0])[1:], ylabel="exponent of the total cost")


def along_the_path(sheet: Sheet) -> None:
    rows = []
    for t in np.linspace(0, 1, 11).round(1).tolist():
        model = dshdb.Model.named(f"P({t})")
        peers = {"LSH-Hamming": 1 + exponents.lsh_hamming(model.joint), "MinHash": 1 + exponents.minhash(model.joint)}
        rows.append({"t": t, "ForestDSH": model.exponents().lam, **peers})
    sheet.table("2-exponents", rows)
    sheet.plot("2-exponents", rows, "t", list(rows[0])[1:], ylabel="exponent of the total cost")


def tree_growth(sheet: Sheet) -> None:
    model = dshdb.Model.named("P(0.25)")
    rows = []
    for n in np.geomspace(1e2, 1e5 if sheet.quick else 1e9, 7 if sheet.quick else 29).astype(int).tolist():
        tree = dshdb.Tree.build(model, n, n, (0.5, 0.25, 0.25))
        rows.append(
            {
                "N": n,
                "nodes": tree.node_count,
                "α/β": tree.alpha / tree.beta,
                "α/γA": tree.alpha / tree.gamma_a,
                "α/γB": tree.alpha / tree.gamma_b,
            }
        )
    lam = model.exponents().lam
    predicted = {"nodes": lam, "α/β": 2 - lam, "α/γA": 1 - lam, "α/γB": 1 - lam}
    logs = {name: np.log([float(row[name]) for row in rows]) for name in rows[0]}
    sheet.table("3-tree-growth", rows)
    sheet.table(
        "3-slopes",
        [
            {"figure": name, "predicted": slope, "fitted": float(np.polyfit(logs["N"], logs[name], 1)[0])}
            for name, slope in predicted.items()
        ],
    )
    sheet.plot("3-tree-growth", rows, "N", list(predicted), xscale="log", yscale="log")
