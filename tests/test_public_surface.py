"""What is public is kept for good. public_surface.txt may gain lines and optional arguments, and lose none.

After adding to the surface: python -m tests.test_public_surface > tests/public_surface.txt
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import dshdb
import dshdb.shards
import dshdb.spectra
from dshdb import cli

COMMANDS = typer.main.get_command(cli.app).commands


def signature(function):
    found = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty) for name, parameter in found.parameters.items() if name != "self"
    ]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("dshdb")]
    yield f"{name}: {' '.join(base.__name__ for base in kind.__mro__ if base.__module__ == 'builtins')}"
    if kind in (dshdb.Model, dshdb.SparseVector, dshdb.spectra.Spectrum):
        yield name + signature(kind.__init__)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in sorted({*fields, *(member for base in own for member in vars(base))}):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isroutine(value) else ''}"


def surface():
    for module in (dshdb, dshdb.spectra, dshdb.shards):
        for name in sorted(module.__all__):
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            yield from members(full, value) if inspect.isclass(value) else [full + signature(value)]
    for name, command in COMMANDS.items():
        yield f"dshdb {name} {' '.join('/'.join(parameter.opts) for parameter in command.params)}"


def test_names_signatures_and_flags_are_as_released():
    assert list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print("\n".join(surface()))
