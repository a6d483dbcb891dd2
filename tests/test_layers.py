"""Imports point one way: see docs/architecture.md."""

import ast
import graphlib

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "psi_pipeline"
# A layer may import those before it. Within `readers`, the same holds for its folders.
LAYERS = [
    *("errors", "retrying", "headway", "limits", "options", "settings"),
    *("compiling", "kernels", "arrays"),
    *("density", "crystals", "events", "matching"),
    *("readers.sources", "readers.base", "readers.tables", "readers.crystals", "readers.events"),
    *("readers", "store", "pipeline", "explain", "exporting", "report"),
    *("values", "config", "api", "warming", "scheduling", "flags", "cli", "__main__"),
]
# Libraries that only these modules may know.
CONFINED = {
    "dask": {"pipeline.cluster"},
    "distributed": {"pipeline.cluster"},
    "prefect": {
        "pipeline.prefect_deployments",
        "pipeline.prefect_flow",
        "pipeline.prefect_server",
        "scheduling",
    },
}


def imports_of(path):
    """Every name that a file imports, within functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): set(
        imports_of(path)
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def closest(name, names):
    return max((n for n in names if f"{name}.".startswith(f"{n}.")), key=len, default=None)


def ours(module):
    inner = (n.removeprefix("psi_pipeline.") for n in IMPORTS[module] if n.startswith("psi_"))
    return {closest(name, IMPORTS) for name in inner} - {None}


def test_no_module_imports_a_later_layer():
    def depth(module):
        return LAYERS.index(closest(module, LAYERS))

    assert [(m, other) for m in IMPORTS for other in ours(m) if depth(other) > depth(m)] == []


def test_imports_make_no_circle():
    order = graphlib.TopologicalSorter({module: ours(module) for module in IMPORTS})
    assert set(order.static_order()) == set(IMPORTS)


@pytest.mark.parametrize("library", CONFINED)
def test_an_orchestrator_is_known_in_one_place(library):
    users = {m for m, names in IMPORTS.items() if any(n.split(".")[0] == library for n in names)}
    assert users == CONFINED[library]
