"""All of faiss's binary indexes at 100,000 rows, to see which are worth running at a million."""

import dshdb
from tools.bench import binary_peers, generated
from tools.bench.report import Run


def main(run: Run) -> None:
    for name in ("hamming(0.8)", "P1"):
        model = dshdb.Model.named(name)
        x = generated.stored(model, run.size(100_000))
        for point in binary_peers.points(x, generated.noisy(model.joint, x[:300]), slow=True):
            run.say(
                f"{name}, {len(x):,} rows, faiss {point.method} ({point.setting}): {point.seconds * 1e6:,.0f} µs, "
                f"recall {point.recall:.3f}"
            )
