"""The `dshdb` command, and `python -m dshdb`."""

import gc
import signal
import sys

import dshdb

_YOUNG_OBJECTS = 200_000  # between two collections. Commands hold many small objects, and make hardly any cycles.


def main() -> None:
    if sys.argv[1:] == ["--version"]:
        return print(f"dshdb {dshdb.__version__}")
    gc.set_threshold(_YOUNG_OBJECTS)
    # Until the modules are loaded there is nothing to roll back, so Ctrl-C ends the process without a traceback.
    if is_interruptible := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from dshdb import cli

    if is_interruptible:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        cli.main()
    finally:
        gc.freeze()  # spares a last collection of everything


if __name__ == "__main__":
    main()
