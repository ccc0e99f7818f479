"""The `dshdb` command. Each command parses its arguments, calls the Python API, and prints."""

import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from itertools import chain
from signal import SIGTERM
from typing import Any, cast

import typer
from typer.core import TyperCommand, TyperGroup

import dshdb
from dshdb import Error
from dshdb.cli import (
    admin,
    arguments,
    demo,
    edit,
    history,
    identify,
    laboratory,
    models,
    pairwise,
    rows,
    search,
    terminal,
)

_GROUPS: dict[str, list[Any]] = {
    "For vectors and spectra": [
        demo.demo,
        rows.create,
        rows.add,
        search.search,
        pairwise.pairs,
        pairwise.cluster,
        edit.list_rows,
        edit.fields,
        rows.get,
        edit.update,
        rows.delete,
        rows.export,
    ],
    "History": [history.log, history.tag, history.diff, history.revert],
    "For mass spectra": [
        identify.annotate,
        identify.identify,
        identify.calibrate,
        laboratory.add_runs,
        laboratory.occurrences,
        laboratory.find,
        pairwise.network,
        search.plot,
        laboratory.add_standards,
        laboratory.audit,
        edit.sync,
        admin.reclean,
    ],
    "For vectors and binary codes": [rows.index_text, models.plan],
    "Models and recall": [models.fit, models.set_model, search.evaluate],
    "Maintenance": [admin.info, admin.verify, admin.compact, admin.backup, admin.restore, admin.compile],
}


def _name(command: Callable[..., None]) -> str:
    return command.__name__.removesuffix("_rows").replace("_", "-")


def _summarise(command: Callable[..., None]) -> str:
    return " ".join(re.split(r"\.\s", command.__doc__ or "")[0].split()) + "."


class _Grouped(TyperGroup):
    def format_commands(self, ctx: object, formatter: Any) -> None:
        for title, commands in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(_name(command).ljust(9), _summarise(command)) for command in commands])


class _Strict(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a second value for a flag that takes one, since it would silently replace the first."""
        given = cast(list[Any], self.make_parser(ctx).parse_args(list(args))[2])
        for flag in (
            one for one in given if given.count(one) > 1 and not (one.multiple or getattr(one, "is_flag", False))
        ):
            raise typer.BadParameter("it is given twice, and takes one value", ctx, flag)
        return super().parse_args(ctx, args)


app = typer.Typer(
    name="dshdb",
    cls=_Grouped,
    help="Find the stored vectors or mass spectra most likely to have produced a noisy query. Try: dshdb demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in chain(*_GROUPS.values()):
    app.command(_name(_command), cls=_Strict)(arguments.flatten_groups(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dshdb {dshdb.__version__}")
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
