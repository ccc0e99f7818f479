"""Every write, sync, rename and commit fails in turn. After each, the change is all there or not at all."""

import contextlib
import errno
import itertools
import os
import shutil
from unittest import mock

import pytest

import dshdb
from dshdb.storage import files
from dshdb.storage.folder import Current
from tests.support import HAMMING, contents, python

X, Y = HAMMING.sample(200, 128)
STEPS = ("create", "write", "sync", "sync_folder", "rename", "commit", "overwrite")
CHANGES = {
    "add": lambda db: db.add(range(100, 200), X[100:], [{"n": 1}] * 100),
    "upsert": lambda db: db.upsert(3, X[99]),
    "delete": lambda db: db.delete(range(25)),
    "compact": lambda db: db.compact(),
    "restore": lambda db: db.restore(db.path.with_name("backup")),
    "set_model": lambda db: db.set_model(dshdb.Model.named("hamming(0.8)")),
}


@contextlib.contextmanager
def watching(before=lambda name, arguments: None, after=lambda name, arguments: None):
    def wrap(name, real):
        def step(*arguments):
            before(name, arguments)
            result = real(*arguments)
            after(name, arguments)
            return result

        return step

    with mock.patch.multiple(files, **{name: wrap(name, getattr(files, name)) for name in STEPS}):
        yield


class Fault:
    """Raises at one step; with `lasting`, at all later ones too, as a full disk does."""

    def __init__(self, at, error, lasting):
        self.left, self.error, self.lasting, self.fired = at, error, lasting, False

    def __call__(self, name, arguments):
        self.left -= 1
        if self.left == -1 or (self.lasting and self.left < 0):
            self.fired = True
            raise self.error


@pytest.fixture
def template(tmp_path, tiny):
    with dshdb.create(tmp_path / "template", HAMMING, 128) as db:
        db.add(range(40), X[:40])
        db.backup(tmp_path / "backup")
        db.add(range(40, 43), X[40:43])
        db.delete(30)
    return tmp_path / "template"


def states(template, change):
    with dshdb.open(shutil.copytree(template, template.with_name("reference"))) as db:
        before = contents(db)
        change(db)
        return before, contents(db)


@pytest.mark.parametrize(
    ("when", "error", "lasting"),
    [
        ("before", OSError(errno.EIO, "broken"), False),
        ("before", OSError(errno.ENOSPC, "full"), True),
        ("after", KeyboardInterrupt(), False),
    ],
    ids=["one error", "full disk", "Ctrl-C"],
)
@pytest.mark.parametrize("name", CHANGES)
def test_a_fault_at_each_step_loses_nothing(template, tmp_path, name, when, error, lasting):
    before, after = states(template, CHANGES[name])
    for at in itertools.count():
        fault, returned = Fault(at, error, lasting), False
        with dshdb.open(shutil.copytree(template, tmp_path / str(at))) as db:
            with watching(**{when: fault}), contextlib.suppress(dshdb.Error, KeyboardInterrupt):
                CHANGES[name](db)
                returned = True
            seen = contents(db)
            switched = name == "restore" and Current.read(db.path).generation > 1  # and then the folder's sync failed
            assert seen in ([after] if returned or switched else [before] if when == "before" else [before, after])
            db.add(999, X[0])
            db.compact()
        with dshdb.open(tmp_path / str(at)) as db:
            assert contents(db) == seen | {999: (X[0].tolist(), {})}
            assert db.verify().ok
            assert len(list(db.path.glob("gen-*"))) == len(list(db.path.glob("*/*.block"))) == 1
        if not fault.fired:
            break
    assert at >= 2


def test_a_failed_create_or_backup_leaves_no_folder(template, tmp_path):
    with dshdb.open(template) as db:
        for name, make in (("new", lambda path: dshdb.create(path, HAMMING, 128)), ("copy", db.backup)):
            for at in itertools.count():
                with watching(Fault(at, OSError(errno.EIO, "broken"), False)), contextlib.suppress(dshdb.Error):
                    make(tmp_path / name)
                    break
                assert not (tmp_path / name).exists()
            assert at > 4
            assert dshdb.open(tmp_path / name).verify().ok


@pytest.mark.parametrize("name", CHANGES)
def test_a_power_cut_at_each_step_loses_nothing(template, tmp_path, name):
    """After each step the folder is copied as a disk may hold it: without files whose folder was not synced since
    they were made, and with those that were not synced empty."""
    before, after = states(template, CHANGES[name])
    root, unsynced, unlisted, images = shutil.copytree(template, tmp_path / "live"), set(), set(), []

    def note(step, arguments):
        if step == "create":
            unsynced.add(str(arguments[0]))
            unlisted.add(str(arguments[0]))
        elif step == "sync":
            unsynced.discard(arguments[0].name)
        elif step == "sync_folder":
            unlisted.difference_update([path for path in unlisted if os.path.dirname(path) == str(arguments[0])])
        elif step == "rename" and str(arguments[0]) in unsynced:
            unsynced.add(str(arguments[1]))
        images.append(shutil.copytree(root, tmp_path / f"cut{len(images)}"))
        for path in unsynced | unlisted:
            if (copy := images[-1] / os.path.relpath(path, root)).exists():
                copy.unlink() if path in unlisted else copy.write_bytes(b"")

    with dshdb.open(root) as db, watching(after=note):
        CHANGES[name](db)
    for image in images:
        with dshdb.open(image) as db:
            assert db.verify().problems == []
            assert contents(db) in ([after] if image == images[-1] else [before, after])


def test_a_real_limit_on_file_size_is_reported_and_survived(template):
    python(
        """
import resource, signal, sys, pytest, dshdb
from tests.support import HAMMING
x, _ = HAMMING.sample(40_000, 128)
db = dshdb.open(sys.argv[1])
db.upsert(0, x[0])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size in (300_000, 1_000_000):  # the block file fails, then LMDB
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, -1))
    with pytest.raises(dshdb.Error) as caught:
        db.add(range(100, 40_100), x)
    assert isinstance(caught.value, OSError) and len(db) == 42
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
db.add(range(100, 40_100), x)
assert db.verify().ok
""",
        template,
    )
