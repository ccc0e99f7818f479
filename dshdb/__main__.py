"""The `dshdb` command, and `python -m dshdb`."""

import signal
import sys

import dshdb


def main() -> None:
    if sys.argv[1:] == ["--version"]:
        return print(f"dshdb {dshdb.__version__}")
    # Until the modules are loaded there is nothing to roll back, so Ctrl-C ends the process without a traceback.
    if is_interruptible := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from dshdb import cli

    if is_interruptible:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    cli.main()


if __name__ == "__main__":
    main()
