import ast
import graphlib

from tests.support import ROOT

# From the bottom up. The modules at the top of the package that are not named here are the database.
BASE = {"errors", "limits", "arrays", "progress", "output", "documents", "textfile", "forks"}
LAYERS = ["base", "theory", "storage", "index", "database", "spectra", "shards", "cli"]
STRANGERS = {("storage", "theory"), ("index", "storage")}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "dshdb").rglob("*.py")
}


def layer(module):
    part = [*module.split("."), "database"][1]
    return "base" if part in BASE else "cli" if part == "__main__" else part if part in LAYERS else "database"


def imported(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                full if (full := f"{node.module}.{alias.name}") in MODULES else node.module for alias in node.names
            )


def test_imports_point_down_and_never_in_a_circle():
    graph = {module: {other for other in imported(module) if other in MODULES} for module in MODULES}
    for module, others in graph.items():
        for other in others:
            assert LAYERS.index(layer(other)) <= LAYERS.index(layer(module)), (module, other)
            assert (layer(module), layer(other)) not in STRANGERS, (module, other)
    graphlib.TopologicalSorter(graph).prepare()


def test_only_storage_knows_lmdb_and_nothing_imports_tools_or_pickle():
    for module in MODULES:
        packages = {other.partition(".")[0] for other in imported(module)}
        assert not packages & {"tools", "tests", "pickle"}, module
        assert "lmdb" not in packages or layer(module) == "storage", module
