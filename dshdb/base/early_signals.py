"""Ctrl-C while the `dshdb` command still loads its modules ends it at once, without a traceback.

The package imports this first. It does nothing in any other program.
"""

import os
import signal
import sys


def _is_the_command() -> bool:
    name = os.path.basename(sys.argv[0]) if getattr(sys, "argv", None) else ""
    return name in ("dshdb", "dshdb.exe") or (name == "-m" and sys.orig_argv[-len(sys.argv)] == "dshdb")


_was_changed = _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
if _was_changed:
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def end() -> None:
    """Let Ctrl-C raise KeyboardInterrupt again, so that work can be rolled back."""
    if _was_changed:
        signal.signal(signal.SIGINT, signal.default_int_handler)
