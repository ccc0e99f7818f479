"""The `dshdb` command. Each command parses, calls the method of the same name, and prints."""

import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from signal import SIGTERM

import typer

from dshdb import Error
from dshdb.base import early_signals
from dshdb.cli import admin, arguments, demo, edit, identify, models, pairwise, precompile, rows, search, terminal

app = typer.Typer(
    name="dshdb",
    help="Find the stored vectors or mass spectra most likely to have produced a noisy query. Try: dshdb demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    demo.demo,
    rows.create,
    rows.add,
    search.search,
    identify.identify,
    pairwise.pairs,
    pairwise.cluster,
    pairwise.network,
    edit.list_rows,
    edit.fields,
    rows.get,
    edit.update,
    edit.sync,
    rows.delete,
    rows.export,
    admin.info,
    admin.verify,
    admin.compact,
    admin.reclean,
    admin.backup,
    admin.restore,
    identify.calibrate,
    models.fit,
    models.set_model,
    models.plan,
    search.evaluate,
    search.plot,
    precompile.compile,
):
    _first_sentence = re.split(r"\.\s", _command.__doc__ or "")[0]
    _name = _command.__name__.removesuffix("_rows").replace("_", "-")
    app.command(_name, short_help=" ".join(_first_sentence.split()) + ".")(arguments.flatten_groups(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dshdb {version('dshdb')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Show the version."),
) -> None:
    pass


@contextlib.contextmanager
def _cleaning_up_on_sigterm() -> Iterator[None]:
    """SIGTERM unwinds as Ctrl-C does, so that partial files go. The exit status is then 143."""
    received = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    is_ours = threading.current_thread() is threading.main_thread() and signal.getsignal(SIGTERM) == signal.SIG_DFL
    if is_ours:
        signal.signal(SIGTERM, interrupt)
    try:
        early_signals.end()
        yield
    except (SystemExit, KeyboardInterrupt) as leaving:
        if received or isinstance(leaving, KeyboardInterrupt):
            raise SystemExit(128 + (SIGTERM if received else signal.SIGINT)) from None
        raise
    finally:
        if is_ours:
            signal.signal(SIGTERM, signal.SIG_DFL)


def main() -> None:
    """Exit with 0 for success, 1 for a failure or damage, 2 for a wrong call, and 128 plus a signal's number."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", encoding=None if stream.isatty() else "utf-8")
    try:
        with warnings.catch_warnings(), terminal.reporting(), _cleaning_up_on_sigterm():
            try:
                app(prog_name="dshdb")
            finally:
                sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except SystemExit as leaving:
        if isinstance(leaving.__context__, BrokenPipeError):
            sys.exit(0)
        if leaving.code in (130, 143):
            terminal.note("interrupted; a change that had not finished was not made")
        raise
    except (Error, OSError, MemoryError) as error:
        terminal.note(f"error: {str(error) or 'there is not enough memory'}")
        sys.exit(1)
