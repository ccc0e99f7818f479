import functools
import os
import socket
import sys
from pathlib import Path
from unittest import mock

import pytest
import typer
from hypothesis import HealthCheck, settings

from dshdb.index.dense import planner
from dshdb.spectra import Library, read
from tests import processes, support

_COMMON = {"deadline": None, "database": None, "derandomize": True, "suppress_health_check": list(HealthCheck)}
settings.register_profile("dshdb", max_examples=support.effort(150, 5000), **_COMMON)
settings.load_profile("dshdb")


def _stay_on_this_machine(event, arguments):
    """Fails a test before a library, or dshdb, can reach another host."""
    host = None
    if event in ("socket.connect", "socket.sendto") and arguments[0].family != socket.AF_UNIX:
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "urllib.Request"):
        host = arguments[0]
    if host not in (None, "127.0.0.1"):
        pytest.fail(f"{event} for {host}")


sys.addaudithook(_stay_on_this_machine)

# Most tests of these start processes, compile, or repeat at random. Elsewhere a slow test carries its own marker.
_SLOW_MODULES = {
    "core/test_state_machine.py",
    "jit/test_compiler.py",
    "shards/test_retries.py",
    "storage/test_faults.py",
    "storage/test_forks.py",
    "storage/test_handles.py",
    "storage/test_kills.py",
    "test_as_a_guest.py",
    "tools/test_paper.py",
}


def pytest_collection_modifyitems(items):
    if not support.effort(False, True):
        items[:] = [item for item in items if not item.get_closest_marker("soak")]


def pytest_itemcollected(item):
    """Sets the markers that follow from a test's module, or from what it uses."""
    module = Path(os.path.relpath(item.path, Path(__file__).parent)).as_posix()
    markers = {
        "slow": module in _SLOW_MODULES or (module == "test_docs.py" and "tmp_path" in item.fixturenames),
        "data": "data" in item.fixturenames,
        "dask": "cluster" in item.fixturenames or "local_cluster" in item.function.__code__.co_names,
        "browser": module == "spectra/test_report.py" and "page" in item.fixturenames,
    }
    for name, applies in markers.items():
        if applies:
            item.add_marker(name)


@pytest.fixture(scope="session", autouse=True)
def _no_process_outlives_the_session():
    with processes.none_left():
        yield


@pytest.fixture(scope="module", autouse=True)
def _no_process_outlives_its_module():
    with processes.none_left():
        yield


@pytest.fixture(scope="session", autouse=True)
def _remember_pure_functions():
    """Without this, planning the same forests and building the same parser again would take minutes."""
    plans, best_plan = {}, planner.best_plan

    def plan_once(joint, *numbers):
        if (key := (joint.shape, joint.tobytes(), numbers)) not in plans:
            plans[key] = best_plan(joint, *numbers)
        return plans[key]

    with (
        mock.patch.object(planner, "best_plan", plan_once),
        mock.patch.object(typer.main, "get_command", functools.cache(typer.main.get_command)),
    ):
        yield


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("DSHDB_DATA"):
        pytest.skip("DSHDB_DATA is not set")
    return Path(os.environ["DSHDB_DATA"])


@pytest.fixture
def tiny():
    with support.tiny_segments():
        yield


@pytest.fixture
def brief_training(monkeypatch):
    """For tests that need some calibration, and not a good one."""
    monkeypatch.setattr("dshdb.spectra.identify.model._STEPS", 100)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "db"


@pytest.fixture(scope="session")
def massbank(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("massbank")
    with Library.create(folder) as library:
        library.add(read(data / "massbank/library.mgf.gz"), origin="massbank")
    return folder
