"""Write docs/api.md from the docstrings, and docs/commands.md from the help. Run: python -m tools.reference"""

import ast
import dataclasses
import inspect
import textwrap
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import typer

import dshdb
import dshdb.langchain
import dshdb.shards
import dshdb.spectra
from dshdb import cli
from dshdb.core.collection import Collection
from dshdb.spectra.engine.options import SpectralOptions
from dshdb.vectors.table import VectorOptions

DOCS = Path(__file__).parents[1] / "docs"
MODULES = {"dshdb": dshdb, "dshdb.op": dshdb.op} | {
    module.__name__: module for module in (dshdb.spectra, dshdb.shards, dshdb.langchain)
}
COMMANDS: dict[str, Any] = vars(typer.main.get_command(cli.app))["commands"]
# The classes that users call.
CONSTRUCTED = dshdb.Model, dshdb.SparseVector, dshdb.spectra.Spectrum, dshdb.langchain.DshdbVectorStore
_TWINS = dshdb.shards.ShardedDatabase, dshdb.shards.ShardedLibrary  # whose methods are described once, elsewhere
_OPTIONS = {**inspect.signature(VectorOptions).parameters, **inspect.signature(SpectralOptions).parameters}
_NOTE = "`python -m tools.reference` writes this page from the docstrings. Names that are not here are private."


def format_signature(function: Callable[..., object]) -> str:
    found = inspect.signature(function)
    bare = [one.replace(annotation=one.empty) for name, one in found.parameters.items() if name != "self"]
    if typing.get_origin(options := getattr(function, "__annotations__", {}).get("options")) is typing.Unpack:
        (keywords,) = typing.get_args(options)
        bare[-1:] = [
            one.replace(annotation=one.empty) for one in _OPTIONS.values() if one.name in keywords.__annotations__
        ]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def _find_assigned(kind: type) -> Iterator[str]:
    for node in ast.walk(ast.parse(inspect.getsource(kind))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def list_members(kind: type) -> list[str]:
    """Return a class's public methods, properties, fields and the attributes that its methods set."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("dshdb")]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = {*fields, *(name for base in own for name in (*vars(base), *_find_assigned(base)))}
    return sorted(name for name in names if not name.startswith("_"))


def _describe(name: str, value: Any) -> str:
    call = format_signature(value) if inspect.isroutine(value) else ""
    return f"**`{name}{call}`**\n\n{inspect.getdoc(value) or ''}".rstrip()


def _describe_class(name: str, kind: Any) -> Iterator[str]:
    yield f"### {name}"
    if kind in CONSTRUCTED:
        yield f"`{name}{format_signature(kind.__init__)}`"
    if not (kind.__doc__ or f"{name}(").startswith(f"{name}("):  # a dataclass makes one up
        yield inspect.cleandoc(kind.__doc__)
    members = {member: getattr(kind, member, None) for member in ([] if kind in _TWINS else list_members(kind))}
    described = {
        member: value
        for member, value in members.items()
        if inspect.isroutine(value) or (isinstance(value, property) and value.__doc__)
    }
    if kind is dshdb.spectra.Library:  # what it inherits is described once, for Database
        described = {name: value for name, value in described.items() if value is not vars(Collection).get(name)}
        shared = ", ".join(f"`{name}`" for name in members if name in vars(Collection) and name not in described)
        members = {name: value for name, value in members.items() if name not in vars(Collection)}
        yield textwrap.fill(f"These are as for `Database`: {shared}.", 120)
    if attributes := [f"`{member}`" for member in members if member not in described]:
        yield textwrap.fill(f"Attributes: {', '.join(attributes)}.", 120)
    yield from (_describe(f"{name}.{member}", value) for member, value in described.items())


def list_public(module: ModuleType) -> dict[str, Any]:
    public = {name: getattr(module, name) for name in sorted(module.__all__)}
    return {name: value for name, value in public.items() if not inspect.ismodule(value)}


def render_api() -> str:
    parts = ["# API reference", _NOTE]
    for title, module in MODULES.items():
        public = list_public(module)
        parts.append(f"## {title}")
        parts += [_describe(name, value) for name, value in public.items() if not inspect.isclass(value)]
        parts += [
            part for name, kind in public.items() if inspect.isclass(kind) for part in _describe_class(name, kind)
        ]
    return "\n\n".join(parts) + "\n"


def render_commands() -> str:
    written_by_hand = (DOCS / "commands.md").read_text().partition("## Commands\n")[0]
    parts = [f"{written_by_hand}## Commands", "`python -m tools.reference` writes the rest of this page from `--help`."]
    for name, command in COMMANDS.items():
        context = command.context_class(command, info_name=f"dshdb {name}", terminal_width=118, max_content_width=118)
        parts += [f"### {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts) + "\n"


PAGES = {DOCS / "api.md": render_api, DOCS / "commands.md": render_commands}

if __name__ == "__main__":
    for path, render in PAGES.items():
        path.write_text(render(), "utf-8")
