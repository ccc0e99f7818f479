"""What macOS and Windows do differently, as far as it can be simulated here."""

import errno
import fcntl
import os
import sys
from pathlib import Path
from unittest import mock

import pytest

import dshdb
from tests.support import HAMMING

X, Y = HAMMING.sample(50, 128)
FULL_SYNC = 51


@pytest.mark.parametrize("refusal", [None, OSError(errno.ENOTSUP, "not on this file system")])
def test_on_macos_every_sync_asks_the_drive_to_flush(folder, tiny, monkeypatch, refusal):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", FULL_SYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full := mock.Mock(side_effect=refusal))
    monkeypatch.setattr(os, "fsync", plain := mock.Mock())
    with dshdb.create(folder, HAMMING, 128) as db:
        db.add(range(50), X)
        db.compact()
        db.export(folder.with_suffix(".npz"))
    assert {call.args[1] for call in full.mock_calls} == {FULL_SYNC}
    assert plain.call_count == (full.call_count if refusal else 0)


def test_a_data_file_as_large_as_the_map_is_neither_cut_nor_counted(folder):
    """Windows sets the file's size to the map's, and refuses to shrink a file that another process has mapped."""
    with dshdb.create(folder, HAMMING, 128) as db:
        db.add(range(50), X)
        before = db.info()
    os.truncate(folder / "gen-000001/data.mdb", 500 << 20)
    with dshdb.open(folder) as db:
        assert (db.info(), db.verify().ok) == (before, True)
        with db._table.read()[0] as reader:
            environment = reader.environment
        assert environment.info()["map_size"] >= 500 << 20
        environment.resize()
        assert environment.info()["map_size"] >= 500 << 20


def test_on_windows_current_is_replaced_and_read_once_the_other_process_lets_go(folder, monkeypatch):
    def in_use(real):
        refusals = [PermissionError(errno.EACCES, "in use")] * 3

        def call(path, *rest):
            if refusals and "CURRENT" in str(path):
                raise refusals.pop()
            return real(path, *rest)

        return call

    with dshdb.create(folder, HAMMING, 128) as db:
        db.add(range(50), X)
        monkeypatch.setattr(sys, "platform", "win32")
        monkeypatch.setattr(os, "replace", in_use(os.replace))
        monkeypatch.setattr(Path, "read_bytes", in_use(Path.read_bytes))
        db.compact()
        assert (len(db), [path.name for path in folder.glob("gen-*")]) == (50, ["gen-000002"])
