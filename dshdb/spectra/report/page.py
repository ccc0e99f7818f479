"""Putting the page together, with its data, style and script inside. Users' text reaches it only as JSON."""

import base64
import datetime
import hashlib
import json
from collections.abc import Mapping
from importlib import resources

from dshdb.base import output
from dshdb.base.output import PathLike

_SCRIPTS = ("elements", "rows", "marks", "plot", "structure", "detail", "table")
_ESCAPES = {ord(character): f"\\u{ord(character):04x}" for character in "<>&\u2028\u2029"}


def _hash(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _read(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def write(path: PathLike, data: Mapping[str, object]) -> None:
    style, script = _read("report.css"), '"use strict";\n' + "".join(_read(f"{name}.js") for name in _SCRIPTS)
    policy = f"default-src 'none'; script-src 'sha256-{_hash(script)}'; style-src 'sha256-{_hash(style)}'"
    page = _read("report.html").replace("@policy@", policy).replace("@style@", style).replace("@script@", script)
    before, after = page.split("@data@")
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).translate(_ESCAPES)
    # A reviewer's marks are kept under the hash of the results, so they hold for this page and for no other.
    head = json.dumps({"key": _hash(text), "date": datetime.date.today().isoformat()})
    with output.atomic_write(path) as file:
        file.write(f"{before}{head[:-1]},{text[1:]}{after}".encode())
