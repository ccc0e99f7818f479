import signal
import subprocess
import sys

import pytest

from tests.processes import none_left


def waiting():
    """A child that lives until its input is closed."""
    return subprocess.Popen([sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE)


def test_a_process_left_behind_is_named_and_killed_and_an_older_one_is_spared():
    with waiting() as older:
        with pytest.raises(pytest.fail.Exception, match="left running") as failure, none_left(patience=0):
            left = waiting()
        with left:
            assert f" {left.pid}: " in str(failure.value)
            assert left.wait(60) == -signal.SIGKILL
    assert older.returncode == 0


def test_a_process_may_take_a_moment_to_end():
    with none_left(patience=60):
        child = waiting()
        child.stdin.close()
    assert child.wait() == 0
