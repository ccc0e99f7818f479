import ast
import graphlib
import re
from collections import Counter

from tests.support import ROOT

# From the top down. Folders on one line do not import each other.
LAYERS = [
    ["cli", "langchain"],
    ["api"],
    ["shards"],
    ["spectra", "vectors"],
    ["core"],
    ["index"],
    ["storage", "theory"],
    ["jit"],
    ["base"],
]
SPECTRAL_LAYERS = [
    ["temporary"],
    ["library"],
    ["standards", "archive", "audit", "pairwise", "plot"],
    ["annotate"],
    ["identify"],
    ["engine", "report"],
    ["ingest"],
    ["io", "chemistry", "provenance"],
    ["spectrum"],
    ["metadata", "tolerance"],
]
DEPTH = {folder: depth for depth, folders in enumerate(LAYERS) for folder in folders}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}
FOREIGN = {"_use_vendored_unimod_xml", "_tm"}  # psims and numba have no public way to these
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "dshdb").rglob("*.py")
}


def layer(module):
    return module.split(".")[1]


def imported(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                full if (full := f"{node.module}.{alias.name}") in MODULES else node.module for alias in node.names
            )


def test_only_the_entry_points_are_loose_and_each_folder_says_what_it_is_for():
    assert sorted(path.name for path in (ROOT / "dshdb").glob("*.py")) == [
        "__init__.py",
        "__main__.py",
        "api.py",
        "langchain.py",
    ]
    assert all(ast.get_docstring(ast.parse(path.read_text())) for path in MODULES.values())


def test_imports_point_down_and_never_in_a_circle():
    graph = {module: {other for other in imported(module) if other in MODULES} for module in MODULES}
    for module in MODULES.keys() - {"dshdb", "dshdb.__main__"}:
        for other in graph[module]:
            if other == "dshdb":  # the public interface
                assert layer(module) == "cli", module
            elif layer(other) != layer(module):
                assert DEPTH[layer(other)] > DEPTH[layer(module)], (module, other)
                assert (layer(module), layer(other)) != ("index", "storage"), (module, other)
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_point_down_within_spectra_too():
    depths = {part: depth for depth, parts in enumerate(SPECTRAL_LAYERS) for part in parts}
    for module in (module for module in MODULES if module.startswith("dshdb.spectra.")):
        for other in (other for other in imported(module) if other.startswith("dshdb.spectra.")):
            ours, theirs = module.split(".")[2], other.split(".")[2]
            assert ours == theirs or depths[theirs] > depths[ours], (module, other)


def test_no_module_reaches_into_another_ones_private_names():
    for module, path in MODULES.items():
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-zA-Z]", node.attr)]
        own = {node.attr for node in attributes if ast.unparse(node.value) == "self"} | NAMED_TUPLE
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and hasattr(node.target, "id")}
        assert {node.attr for node in attributes} - own <= FOREIGN, module


def test_only_storage_knows_lmdb_and_nothing_imports_tools_or_pickle():
    for module in MODULES:
        packages = {other.partition(".")[0] for other in imported(module)}
        assert not packages & {"tools", "tests", "pickle"}, module
        assert "lmdb" not in packages or layer(module) == "storage", module


def test_only_the_engine_of_spectra_knows_the_index_and_the_storage():
    for module in MODULES:
        if module.startswith("dshdb.spectra") and not module.startswith("dshdb.spectra.engine"):
            others = (set(imported(module)) & MODULES.keys()) - {"dshdb.storage.rows", "dshdb.storage.ids"}  # for Batch
            assert not set(map(layer, others)) & {"index", "storage"}, module


def test_a_class_name_has_one_meaning():
    bodies = [ast.parse(path.read_text()).body for path in MODULES.values()]
    names = Counter(node.name for body in bodies for node in body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_no_group_repeats_possessively():
    """Python before 3.11.5, as Debian 12 has it, matches those wrongly. An atomic group does the same job."""
    assert [module for module, path in MODULES.items() if re.search(r"(?<!\\)\)[*+?]\+", path.read_text())] == []
