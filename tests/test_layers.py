"""Imports point one way, and never in a circle."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import bayescbm

PACKAGE = Path(bayescbm.__file__).parent
LAYERS = [
    *("version", "errors", "caveats", "support", "numerics", "prior", "data", "datasets", "pf"),
    *("life", "inference"),
    *("models", "assess", "decide", "extend", "fleet", "plots", "report", "study", "site"),
    "cli",
]
FILES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi")]  # a stub lists lazy exports
}
PRIVATE = {
    "numba.core.caching": "numerics.caches",
    "nutpie.compile_pymc": "inference.nuts",
    "pymc.initial_point": "inference.internals",
    "pytensor.link": "inference.internals",
    "scipy.special.cython_special": "numerics.special",
}


def imports(module, source):
    """Name all that a module imports: in functions and for type checkers too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ".".join(filter(None, [module if node.level else "", node.module]))
            yield from (f"{package}.{alias.name}" for alias in node.names)


def among(modules, names):
    found = {name if name in modules else name.rpartition(".")[0] for name in names}
    return found & set(modules)


NAMED = {name: set(imports(name, file.read_text(encoding="utf-8"))) for name, file in FILES.items()}
GRAPH = {module: among(FILES, names) for module, names in NAMED.items()}


def layer(module):
    return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)


def reached(module):
    found, waiting = set(), [module]
    while waiting:
        found.add(name := waiting.pop())
        waiting += GRAPH[name] - found
    return found


def test_imports_are_seen_wherever_they_stand():
    source = "if TYPE_CHECKING:\n    from a.b import C\ndef f():\n    from a import d"
    assert among({"a", "a.b", "a.d"}, imports("a.e", source)) == {"a.b", "a.d"}


def test_no_layer_imports_a_later_one():
    assert [(x, y) for x in GRAPH for y in GRAPH[x] if layer(y) > layer(x)] == []


def test_no_imports_go_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_nothing_is_imported_by_a_string():
    assert [
        x for x, names in NAMED.items() if names & {"importlib", "importlib.import_module"}
    ] == []


@pytest.mark.parametrize("folder", ["data", "life", "decide"])
def test_decisions_need_neither_pymc_nor_a_model(folder):
    heavy = ("pymc", "pytensor", "nutpie", "matplotlib", "bayescbm.models")
    modules = set().union(*(reached(x) for x in GRAPH if x.startswith(f"bayescbm.{folder}")))
    assert {name for x in modules for name in NAMED[x] if name.startswith(heavy)} == set()


@pytest.mark.parametrize("private", PRIVATE)
def test_each_private_interface_is_used_in_one_place(private):
    users = [x for x, names in NAMED.items() if any(name.startswith(private) for name in names)]
    assert users == [f"bayescbm.{PRIVATE[private]}"]


def test_starting_loads_nothing_slow():
    script = "import sys, bayescbm.cli.app; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=PACKAGE.parent)
    loaded = set(run.stdout.decode().split())
    assert "bayescbm" in loaded and not loaded & {"pymc", "matplotlib", "pandas"}


@pytest.mark.parametrize("module", ["", "decide", "extend", "fleet", "pf", "plots", "prior"])
def test_every_export_exists_and_is_documented(module):
    exporter = getattr(bayescbm, module) if module else bayescbm
    assert [name for name in exporter.__all__ if not getattr(exporter, name).__doc__] == []


def test_every_imported_package_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text(encoding="utf-8"))
    needs = project["project"]["dependencies"] + project["project"]["optional-dependencies"]["dask"]
    declared = {re.match(r"[\w-]+", x)[0] for x in needs}
    imported = {name.split(".")[0] for names in NAMED.values() for name in names}
    provides = packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"bayescbm"}
    assert {provides[x][0].lower() for x in foreign} - declared == set()
