"""Real embeddings and fingerprints for the benchmarks. Each set is made once, and kept in DSHDB_CACHE.

They need Debian's `dataset-fashion-mnist` and `wordnet-base`, and the dependency group `bench`. The first use downloads
the sentence models from Hugging Face, and the molecules of MOSES from the package index.
"""

import functools
import gzip
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

CACHE = Path(os.environ.get("DSHDB_CACHE", "~/.cache/dshdb-bench")).expanduser()
_QUERIES = 4000  # the first half is for tuning peers, and the second is reported
_FINGERPRINTS = 500_000


class VectorSet(NamedTuple):
    rows: np.ndarray
    queries: np.ndarray
    strangers: np.ndarray  # queries of another kind than the rows


def _cached(make: Callable[[], VectorSet]) -> Callable[[], VectorSet]:
    @functools.cache
    def load() -> VectorSet:
        if not (file := CACHE / f"{make.__name__}.npz").exists():
            CACHE.mkdir(parents=True, exist_ok=True)
            np.savez(file, **make()._asdict())
        with np.load(file) as arrays:
            return VectorSet(**arrays)

    return load


@_cached
def fashion() -> VectorSet:
    """Fashion-MNIST's pixels, as in ann-benchmarks. The strangers are test images that lie on their side."""

    def read(part: str) -> np.ndarray:
        content = gzip.decompress(Path(f"/usr/share/datasets/fashion-mnist/{part}-images-idx3-ubyte.gz").read_bytes())
        return np.frombuffer(content, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)

    test = read("t10k")
    return VectorSet(read("train"), test[:_QUERIES], test[-1000:].reshape(-1, 28, 28).swapaxes(1, 2).reshape(-1, 784))


def read_wordnet() -> tuple[list[str], list[str]]:
    """Return WordNet's distinct definitions and examples, and its words, both shuffled."""
    sentences, words = set(), set()
    for part in ("noun", "verb", "adj", "adv"):
        for line in Path(f"/usr/share/wordnet/data.{part}").read_text().splitlines():
            head, _, gloss = line.partition(" | ")
            if gloss:
                words.add(head.split()[4].replace("_", " "))
                sentences.update([gloss.split('"')[0].strip(" ;"), *re.findall(r'"([^"]+)"', gloss)])
    random = np.random.default_rng(0)
    return random.permutation(sorted(sentences - {""})).tolist(), random.permutation(sorted(words)).tolist()


def embed(texts: list[str], model: str = "Xenova/all-MiniLM-L6-v2") -> np.ndarray:
    """Return the mean of each text's token vectors, at unit length."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json")).compile()
    session = onnxruntime.InferenceSession(hf_hub_download(model, "onnx/model.onnx"))
    encoded = [[token for token in tokenizer.encode(text).ids if token] for text in texts]  # 0 is padding
    order = np.argsort(list(map(len, encoded)))
    parts = []
    for first in range(0, len(texts), 64):
        some = [encoded[at] for at in order[first : first + 64]]
        ids = np.array([tokens + [0] * (len(some[-1]) - len(tokens)) for tokens in some])
        mask = np.sign(ids)
        states = session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})[0]
        parts.append((states * mask[..., None].astype(np.float32)).sum(1))
    sums = np.concatenate(parts)[np.argsort(order)]
    return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))


@_cached
def sentences() -> VectorSet:
    """all-MiniLM-L6-v2 on WordNet's definitions and examples. The strangers are single words."""
    texts, words = read_wordnet()
    vectors = embed(texts)
    return VectorSet(vectors[_QUERIES:], vectors[:_QUERIES], embed(words[:1000]))


@_cached
def tokens() -> VectorSet:
    """GPT-2's token embeddings, which share a large mean and differ in length. The strangers are its positions."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download("distilbert/distilgpt2", "model.safetensors"), "numpy") as weights:
        vectors = np.random.default_rng(0).permutation(weights.get_tensor("transformer.wte.weight"))
        return VectorSet(vectors[_QUERIES:], vectors[:_QUERIES], weights.get_tensor("transformer.wpe.weight")[:1000])


def _read_molecules() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "molsets", "-d", folder], check=True
        )
        (package,) = Path(folder).iterdir()
        with zipfile.ZipFile(package) as wheel:
            content = wheel.read("moses/dataset/data/train.csv.gz")
    return gzip.decompress(content).decode().split()[1:]


@_cached
def fingerprints() -> VectorSet:
    """Packed Morgan fingerprints of radius 2 and 2,048 bits, of molecules drawn from MOSES."""
    from rdkit import Chem
    from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator

    molecules = _read_molecules()
    chosen = np.random.default_rng(0).permutation(len(molecules))[: _FINGERPRINTS + _QUERIES]
    generator = GetMorganGenerator(radius=2, fpSize=2048)
    codes = np.array([np.packbits(generator.GetFingerprintAsNumPy(Chem.MolFromSmiles(molecules[at]))) for at in chosen])
    return VectorSet(codes[_QUERIES:], codes[:_QUERIES], codes[:0])
