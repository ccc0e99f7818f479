import os
import socket
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session", autouse=True)
def _no_process_outlives_the_session():
    with processes.none_left():
        yield


@pytest.fixture(scope="module", autouse=True)
def _no_process_outlives_its_module():
    with processes.none_left():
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
def folder(tmp_path):
    return tmp_path / "db"


@pytest.fixture(scope="session")
def massbank(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("massbank")
    with Library.create(folder) as library:
        library.add(read(data / "massbank/library.mgf.gz"), origin="massbank")
    return folder
