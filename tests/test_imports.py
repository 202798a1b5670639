"""Imports run one way."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = "data files systems dictionaries weak estimation spectra forecasters model fitting plots training cli".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "wedmd_torch").glob("*/**/*.py")
}


def imports(module):
    """The modules of the package that ``module`` loads, inside functions too. Those only for annotations are not."""
    path = MODULES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    nodes, found = [ast.parse(path.read_text(encoding="utf-8"))], set()
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{source}.{alias.name}") in MODULES else source for alias in node.names}
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            nodes += ast.iter_child_nodes(node)
    return found & set(MODULES) - {module}


def layer(module):
    return module.split(".")[1]


EDGES = [(module, other) for module in MODULES for other in imports(module)]


def test_each_package_uses_only_those_before_it():
    assert len(EDGES) > 200
    assert [edge for edge in EDGES if LAYERS.index(layer(edge[0])) < LAYERS.index(layer(edge[1]))] == []


def test_only_the_commands_and_the_training_use_the_reader():
    assert {layer(module) for module, other in EDGES if layer(other) == "files"} <= {"files", "training", "cli"}


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_the_architecture_page_lists_the_packages_in_that_order():
    rows = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").splitlines()
    assert [row.split("`")[1].rstrip("/") for row in rows if row.startswith("| `") and "/` |" in row] == LAYERS
