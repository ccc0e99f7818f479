"""Commands about a database's versions."""

from typing import Annotated

import typer

from dshdb.cli import output, terminal
from dshdb.cli.arguments import Out, Without
from dshdb.cli.connect import ReadTarget, Target, WriteTarget, connect, parse_version
from dshdb.core.history import Difference
from dshdb.storage.log import Commit

_LATEST = 50  # lines of the log on a terminal


def log(
    at: ReadTarget,
    limit: Annotated[int | None, typer.Option(min=0, metavar="N", help="Default: 50 on a terminal, else all.")] = None,
    out: Out = None,
) -> None:
    """List the commits and their tags, newest first.

    Example: dshdb log lib
    """
    output.check(out, [])
    with connect(at) as handle:
        tags = handle.tags()
        commits = handle.log(_LATEST if limit is None and terminal.is_interactive() and not out else limit)
    lines = (
        one._asdict()
        | {"time": one.time.isoformat(), "tags": ", ".join(name for name in tags if tags[name] == one.version)}
        for one in commits
    )
    output.emit(lines, [*Commit._fields, "tags"], out, plain=True)


def tag(
    at: Annotated[Target, Without(("immutable", "message"))],
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Without it, list the tags.")] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Remove the tag.")] = False,
) -> None:
    """Keep the present version, or the one --at, under a name. It lasts through compact and in backups.

    Example: dshdb tag lib paper
    """
    if remove and (name is None or at.version is not None):
        raise typer.BadParameter("--remove takes a tag's name, and no --at")
    with connect(at._replace(version=None), writing=name is not None) as handle:
        if name is None:
            lines = ({"tag": name, "version": version} for name, version in handle.tags().items())
            output.emit(lines, ["tag", "version"], None, plain=True)
        elif remove:
            handle.untag(name)
            terminal.say(f"removed the tag {name}")
        else:
            handle.tag(name, parse_version(at.version))
            with connect(at._replace(version=name)) as tagged:
                terminal.say(f"tagged {len(tagged):,} rows as {name}, with the digest {tagged.info().digest}")


def diff(
    at: Annotated[Target, Without(("version", "message"))],
    since: Annotated[str, typer.Argument(metavar="FROM", help="A tag or a version.")],
    to: Annotated[str | None, typer.Argument(metavar="TO", help="Default: the present.")] = None,
    out: Out = None,
) -> None:
    """List what has changed, by row and field. `update --from` applies the fields of such a table.

    Example: dshdb diff lib paper -o changes.tsv
    """
    output.check(out, [])
    with connect(at) as handle:
        changes = handle.diff(parse_version(since), parse_version(to))
    output.emit((one._asdict() for one in changes), Difference._fields, out, plain=True)
    terminal.note(changes)


def revert(
    at: WriteTarget, to: Annotated[str, typer.Argument(metavar="VERSION|TAG", help="A tag, or a recent version.")]
) -> None:
    """Make the rows and the model what they were at a tag, or at one of the last 20 versions. That can be undone too.

    Example: dshdb revert lib paper
    """
    with connect(at, writing=True) as handle:
        handle.revert(parse_version(to))
        terminal.say(f"{at.db} is as it was at {to}, and has {len(handle):,} rows")
