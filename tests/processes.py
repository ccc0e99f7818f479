"""A guard against processes that tests leave behind."""

import contextlib
import time

import psutil
import pytest


def _descendants():
    """The living ones, with their commands. Multiprocessing's resource tracker is meant to last as long as we do."""
    found = {}
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            command = " ".join(child.cmdline())
            if child.status() != psutil.STATUS_ZOMBIE and "from multiprocessing.resource_tracker" not in command:
                found[child] = command
    return found


@contextlib.contextmanager
def none_left(patience=10):
    """Fails if a descendant that started in the block still lives `patience` seconds after it, and kills that one."""
    before = _descendants()
    yield
    deadline = time.monotonic() + patience
    while left := {child: command for child, command in _descendants().items() if child not in before}:
        if time.monotonic() >= deadline:
            for child in left:
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            listed = "".join(f"\n  {child.pid}: {command!r:.200}" for child, command in left.items())
            pytest.fail(f"processes were left running, and have been killed:{listed}", pytrace=False)
        time.sleep(0.05)
