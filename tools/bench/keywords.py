"""Keyword and hybrid search, with k = 10 and one call a query, against tantivy, bm25s, LanceDB and zvec."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from tools import embeddings
from tools.bench.report import Run, in_turns, one_by_one, timed

_QUERIES = 300
_WORD = re.compile("[a-z0-9]+")
Search = Callable[[Any], object]


class Corpus(NamedTuple):
    name: str
    texts: list[str]
    vectors: Array
    queries: dict[str, list[str]]  # by their kind
    query_vectors: Array


def _take_words(text: str, count: int, random: np.random.Generator) -> str:
    words = _WORD.findall(text.lower()) or ["a"]
    return " ".join(random.choice(words, min(count, len(words)), replace=False))


def _wordnet(run: Run) -> Corpus:
    texts, vectors, random = embeddings.read_wordnet()[0], embeddings.sentences(), np.random.default_rng(0)
    asked, stored = texts[:_QUERIES], texts[len(vectors.queries) :: run.scale]
    queries = {
        "three words": [_take_words(text, 3, random) for text in asked],
        "a sentence": [" ".join(_WORD.findall(text.lower())) or "a" for text in asked],
    }
    return Corpus("WordNet", stored, vectors.rows[:: run.scale], queries, vectors.queries[:_QUERIES])


def _generate(run: Run, documents: int) -> Corpus:
    """Documents of 100 to 300 words out of a million, whose frequencies fall as Zipf's law says."""
    random, count = np.random.default_rng(0), run.size(documents, 2000)
    words, shares = np.array([f"w{number:x}" for number in range(1_000_000)], object), 1 / np.arange(1, 1_000_001)
    urn = words[random.choice(len(words), 1 << 24, p=shares / shares.sum())]
    texts = [
        " ".join(urn[random.integers(len(urn), size=size)]) for size in random.integers(100, 300, count + _QUERIES)
    ]
    latent = random.normal(size=(1000, 16))[random.integers(1000, size=len(texts))] + random.normal(
        size=(len(texts), 16)
    )
    vectors = (latent @ random.normal(size=(16, 64))).astype(np.float32)
    queries = {f"{size} words": [_take_words(text, size, random) for text in texts[count:]] for size in (3, 10)}
    return Corpus("generated", texts[:count], vectors[:count], queries, vectors[count:])


def _open_tantivy(folder: Path, texts: Sequence[str]) -> Search:
    import tantivy

    schema = tantivy.SchemaBuilder().add_text_field("body", index_option="freq").build()
    folder.mkdir()
    index = tantivy.Index(schema, str(folder))
    writer = index.writer(1 << 30, 1)
    for text in texts:
        writer.add_document(tantivy.Document(body=text))
    writer.commit()
    writer.wait_merging_threads()
    index.reload()
    searcher = index.searcher()
    return lambda text: searcher.search(index.parse_query(text, ["body"]), 10, count=False)


def _open_bm25s(texts: Sequence[str]) -> Search:
    import bm25s

    index = bm25s.BM25(method="lucene", k1=1.2, backend="numba")
    index.index(
        bm25s.tokenize(texts, stopwords=None, token_pattern=_WORD.pattern, show_progress=False), show_progress=False
    )
    return lambda text: index.retrieve([text.split()], k=10, show_progress=False)


def _open_lancedb(folder: Path, corpus: Corpus) -> Search:
    import lancedb
    import pyarrow as pa

    vectors = pa.FixedSizeListArray.from_arrays(corpus.vectors.ravel(), corpus.vectors.shape[1])
    table = lancedb.connect(folder).create_table("rows", pa.table({"vector": vectors, "body": corpus.texts}))
    table.create_index(metric="cosine", index_type="IVF_SQ")
    table.create_fts_index("body", stem=False, remove_stop_words=False)
    return lambda pair: table.search(query_type="hybrid").vector(pair[0]).text(pair[1]).limit(10).to_arrow()


def _open_zvec(folder: Path, corpus: Corpus) -> Search:
    import zvec

    body = zvec.FieldSchema("body", zvec.DataType.STRING, index_param=zvec.FtsIndexParam())
    graph = zvec.HnswIndexParam(zvec.MetricType.COSINE, 16, 100)
    vector = zvec.VectorSchema("vector", zvec.DataType.VECTOR_FP32, corpus.vectors.shape[1], graph)
    rows = zvec.create_and_open(str(folder), zvec.CollectionSchema("rows", [body], [vector]))
    for first in range(0, len(corpus.texts), 1000):
        some = range(first, min(first + 1000, len(corpus.texts)))
        rows.insert(
            [
                zvec.Doc(str(at), vectors={"vector": corpus.vectors[at]}, fields={"body": corpus.texts[at]})
                for at in some
            ]
        )
    rows.optimize()

    def search(pair: tuple[Array, str]) -> object:
        near = zvec.Query("vector", vector=pair[0], param=zvec.HnswQueryParam(ef=64))
        return rows.query([near, zvec.Query("body", fts=zvec.Fts(match_string=pair[1]))], reranker=zvec.RrfReRanker())

    return search


def _compare(run: Run, case: str, ways: dict[str, Search], queries: Sequence[object]) -> None:
    loops = [partial(one_by_one, way, queries) for way in ways.values()]
    in_turns(loops, 1)
    times = dict(zip(ways, np.array(in_turns(loops, 3)) / len(queries) * 1e6, strict=True))
    ratio = min(time for name, time in times.items() if name != "dshdb") / times["dshdb"]
    run.say(f"  {case}: " + ", ".join(f"{name} {time:,.0f} µs" for name, time in times.items()) + f"; {ratio:.1f}×")


def _find_identifiers(run: Run, db: dshdb.Database, corpus: Corpus) -> None:
    """Sentences with a word that has a digit and that no other has, asked for by that word."""
    places: dict[str, list[int]] = {}
    for row, text in enumerate(corpus.texts):
        for word in set(re.findall(r"\w*\d\w*", text)):
            places.setdefault(word, []).append(row)
    rare = {word: rows[0] for word, rows in sorted(places.items()) if len(rows) == 1}
    vectors = embeddings.embed(list(rare))
    for name, texts in (("embeddings", None), ("hybrid", list(rare))):
        found = (db.search_many(vectors, text=texts).ids == np.array(list(rare.values()))[:, None]).any(1)
        run.say(
            f"  of {len(rare):,} rare identifiers, {name} search has the sentence among ten hits for {found.mean():.1%}"
        )


def _measure(run: Run, folder: Path, corpus: Corpus) -> None:
    run.say(f"{corpus.name}, {len(corpus.texts):,} texts:")
    with dshdb.create(folder / "ours", length=corpus.vectors.shape[1], metric="cosine") as db:
        db.add(range(len(corpus.texts)), corpus.vectors, [{"body": text} for text in corpus.texts])
        ours, _ = timed(lambda: db.index_text("body"))
        theirs, by_tantivy = timed(lambda: _open_tantivy(folder / "tantivy", corpus.texts))
        run.say(f"  indexing: dshdb {ours:.2f} s, tantivy {theirs:.2f} s; {theirs / ours:.1f}×")
        db.warm_up()
        ways = {"dshdb": lambda text: db.search(text=text), "tantivy": by_tantivy, "bm25s": _open_bm25s(corpus.texts)}
        for kind, queries in corpus.queries.items():
            _compare(run, kind, ways, queries)
        ways = {
            "dshdb": lambda pair: db.search(pair[0], text=pair[1]),
            "LanceDB": _open_lancedb(folder / "lance", corpus),
            "zvec": _open_zvec(folder / "zvec", corpus),
        }
        for kind, queries in corpus.queries.items():
            _compare(run, f"hybrid, {kind}", ways, list(zip(corpus.query_vectors, queries, strict=True))[:100])
        if corpus.name == "WordNet":
            _find_identifiers(run, db, corpus)


def main(run: Run) -> None:
    for documents in (0, 1_000_000):
        with run.folder() as folder:
            corpus = _generate(run, documents) if documents else _wordnet(run)
            _measure(run, folder, corpus)
