"""What is public is kept for good.

After adding to the surface: python -m tests.test_public_surface > tests/public_surface.txt
"""

import ast
import inspect
import re
from pathlib import Path

import pytest

import dshdb
from dshdb.base import errors
from dshdb.spectra.engine.options import SpectralOptions, SpectralSearch
from dshdb.vectors.table import VectorOptions, VectorSearch
from tools.reference import COMMANDS, CONSTRUCTED, MODULES, format_signature, list_members, list_public

RELEASED = sorted(Path(__file__).parent.glob("formats/surface-*.txt"))
CHANGED_ON_PURPOSE = {("max_removed", "1.0")}  # docs/upgrading.md has the step for each


def members(name, kind):
    yield f"{name}: {' '.join(base.__name__ for base in kind.__mro__ if base.__module__ == 'builtins')}"
    if kind in CONSTRUCTED:
        yield name + format_signature(kind.__init__)
    for member in list_members(kind):
        value = getattr(kind, member, None)
        yield f"{name}.{member}{format_signature(value) if inspect.isroutine(value) else ''}"


def flag(parameter):
    return "/".join(parameter.opts) + (
        "" if parameter.default in (None, False) else f"={parameter.default}".replace(" ", "")
    )


def surface():
    for title, module in MODULES.items():
        for name, value in list_public(module).items():
            full = f"{title}.{name}"
            yield from members(full, value) if inspect.isclass(value) else [full + format_signature(value)]
    for name, command in COMMANDS.items():
        yield f"dshdb {name} {' '.join(map(flag, command.params))}"


def promises(line):
    """What a program may rely on, and the arguments that it must give."""
    if line.startswith("dshdb "):
        _, command, *flags = line.split()
        places = [one for one in flags if not one.startswith("-")]
        spellings = [
            name
            for one in flags
            if one.startswith("-")
            for name in (*one.split("=")[0].split("/"), *[one] * ("=" in one))
        ]
        return {(command, one) for one in (*spellings, len(places))}, set()
    name, call = re.fullmatch(r"([^(]*)(.*)", line).groups()
    found = ast.parse(f"def f{call or '()'}: ...").body[0].args
    defaults = [*[None] * (len(found.args) - len(found.defaults)), *found.defaults, *found.kw_defaults]
    arguments = dict(zip((one.arg for one in found.args + found.kwonlyargs), defaults, strict=True))
    kept = {(name, bool(call)), *((name, place, one.arg) for place, one in enumerate(found.args))}
    kept |= {(name, one) for one in arguments} | {
        (name, one, ast.unparse(value)) for one, value in arguments.items() if value
    }
    return kept, {(name, one) for one, value in arguments.items() if value is None}


def broken(released, current):
    (kept, needed), (kept_now, needed_now) = (
        [set().union(*parts) for parts in zip(*map(promises, lines), strict=True)] for lines in (released, current)
    )
    return (kept - kept_now) | {one for one in needed_now - needed if (one[0], True) in kept}


def test_the_surface_changes_only_on_purpose():
    assert list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


@pytest.mark.parametrize("file", RELEASED, ids=lambda file: file.stem)
def test_nothing_that_was_released_is_lost(file):
    assert {one[1:] for one in broken(file.read_text().splitlines(), surface())} <= CHANGED_ON_PURPOSE


@pytest.mark.parametrize("now", ["f(b=1, a=2)", "f(a, b=2)", "f(a, *, b=1)", "f(a, b=1, *, c)", "g(a, b=1)", "f(a)"])
def test_a_break_is_seen(now):
    assert broken(["f(a, b=1)"], [now])
    assert not broken(["f(a, b=1)"], ["f(a, b=1, *, c=None)", "h(x)"])


@pytest.mark.parametrize(("keywords", "options"), [(VectorSearch, VectorOptions), (SpectralSearch, SpectralOptions)])
def test_every_option_has_a_type_for_callers(keywords, options):
    assert {"k", *keywords.__annotations__} == set(inspect.signature(options).parameters)


def test_every_error_is_public():
    assert set(dict(inspect.getmembers(errors, inspect.isclass))) <= set(dshdb.__all__)


if __name__ == "__main__":
    print("\n".join(surface()))
