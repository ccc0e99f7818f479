"""Plain numpy twins, generated data, and ways to make small databases behave like large ones."""

import contextlib
import math
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import dshdb
from dshdb.index import engine
from dshdb.spectra import Spectrum

ROOT = Path(__file__).parent.parent
HAMMING = dshdb.Model.named("hamming(0.9)")
SPARSE = dshdb.Model([[0.9, 0.012, 0.004], [0.012, 0.04, 0.004], [0.004, 0.004, 0.02]])
ROUTES = {
    "cells": engine.CELLS,
    "scan": engine.SCAN,
    "forest": engine.FOREST,
    "lists": engine.LISTS,
    "buckets": engine.BY_BUCKETS,
}


def effort(quick, long):
    """tools/soak sets DSHDB_SOAK."""
    return long if os.environ.get("DSHDB_SOAK") else quick


PATIENCE = effort(600, 3600)  # seconds after which a child process counts as hung, even on a slow machine


@contextlib.contextmanager
def tiny_segments(*, merging_beside=False):
    """A few rows then get a block file and posting lists, and segments merge all the time."""
    changes = {
        "dshdb.index.dense.engine._FEWEST_INDEXED": 4,
        "dshdb.index.dense.planner._SMALLEST_GAIN": 0,
        "dshdb.index.dense.planner.LEAST_SAVING": -math.inf,
        "dshdb.index.floats.engine._FEWEST_INDEXED": 4,
        "dshdb.index.sparse.engine._FEWEST_INDEXED": 4,
        "dshdb.index.sparse.engine._ROWS_TO_A_TIER": 16,
        "dshdb.core.merge._TAIL_ROWS": 8,
        "dshdb.storage.block._SMALLEST": 200,
        "dshdb.core.transaction._DRAFT_BYTES": 1000,
        "dshdb.storage.stage._COMMIT_BYTES": 20_000,
    }
    if merging_beside:
        changes |= {"dshdb.core.merge._INLINE_ROWS": 2, "dshdb.core.merge._INLINE_FACTOR": 0}
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch(name, value))
        yield


@contextlib.contextmanager
def forced(db, route):
    db._table.route = ROUTES[route]
    try:
        yield db
    finally:
        db._table.route = 0


def scores_of(model, x, query):
    joint = model.joint
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.where(joint > 0, np.log(joint / np.outer(joint.sum(1), joint.sum(0))), -np.inf)
    return weights[x, query].sum(-1)


def scan(model, rows, query, k=10, min_score=-np.inf):
    """The best (id, score) of a dict of vectors."""
    scored = [(id, float(scores_of(model, vector, query))) for id, vector in rows.items()]
    kept = [pair for pair in scored if pair[1] > -np.inf and pair[1] >= min_score]
    return sorted(kept, key=lambda pair: (-round(pair[1], 7), pair[0]))[:k]


def assert_hits(hits, expected):
    assert [hit.id for hit in hits] == [id for id, _ in expected]
    assert [hit.score for hit in hits] == pytest.approx([score for _, score in expected], abs=1e-6)


def dense(vector, length):
    if isinstance(vector, dshdb.SparseVector):
        whole = np.zeros(length, np.uint8)
        whole[vector.positions] = vector.symbols
        return whole
    return vector


def contents(db):
    return {id: (dense(row.vector, db.length).tolist(), row.metadata) for id in db.ids() for row in [db.get(id)]}


def python(code, *arguments, check=True, timeout=PATIENCE, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=timeout, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def make_spectra(count, seed=0):
    """Compounds that share a pool of fragments, as real ones do."""
    random, pool = np.random.default_rng(seed), np.random.default_rng(99).uniform(50, 400, 400).round(4)
    spectra = []
    for number in range(count):
        mz = np.sort(random.choice(pool, random.integers(4, 25), replace=False))
        precursor = round(float(410 + 14.01565 * random.integers(8) + random.integers(3) * 0.5), 4)
        metadata = {"name": f"compound {number}", "inchikey": f"{number:014d}-X", "batch": number % 3}
        mode = ("positive", "negative", None)[number % 3]
        spectra.append(
            Spectrum(
                mz, random.lognormal(0, 1.2, len(mz)).round(4) + 0.01, f"s{number:05d}", precursor, 1, mode, metadata
            )
        )
    return spectra


def replicate(spectrum, seed=0, error=0.002):
    random = np.random.default_rng(seed)
    kept = random.random(len(spectrum.mz)) < 0.85
    kept[spectrum.intensity.argmax()] = True
    mz = np.append(spectrum.mz[kept] + random.normal(0, error, kept.sum()), random.uniform(50, 400, 2))
    intensity = np.append(spectrum.intensity[kept] * random.lognormal(0, 0.3, kept.sum()), [0.3, 0.3])
    return Spectrum(
        mz,
        intensity,
        f"{spectrum.id}.{seed}",
        spectrum.precursor_mz,
        spectrum.charge,
        spectrum.ion_mode,
        spectrum.metadata,
    )
