"""Imports point one way, as docs/index.md says."""

import ast
import graphlib
import re
from pathlib import Path

import nlrd_jax

ROOT = Path(nlrd_jax.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
LAYERS = [
    "__main__ __init__ cli study",
    "learning",
    "restoration",
    "_estimate",
    "_apply",
    "_networks",
    "model_files sharding metrics degradation stability operators",
    "_capture io",
    "models presets",
    "core",
    "physics kernels samples",
    "_numerics",
    "errors",
]


def imports(path):
    """The package's modules that a file imports, at its top or within a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module + ".").startswith("nlrd_jax."):
            base = node.module.removeprefix("nlrd_jax").lstrip(".")
            for alias in node.names:
                inner = f"{base}.{alias.name}".lstrip(".")
                yield inner if inner in MODULES else base


GRAPH = {name: set(imports(path)) for name, path in MODULES.items()}


def test_no_module_imports_itself_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_imports_point_down():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    upward = [(a, b) for a in GRAPH for b in GRAPH[a] if depth[b.split(".")[0]] < depth[a.split(".")[0]]]
    assert upward == []


def foreign_private_members(path):
    """Private members that a file reads, of objects that are not its own. NamedTuple's are public."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
            is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            if not is_own and node.attr not in {"_replace", "_asdict", "_fields", *defined}:
                yield node.attr


def test_no_module_reads_the_private_members_of_another():
    assert {
        name: found for name, path in MODULES.items() if (found := set(foreign_private_members(path)))
    } == {}


def test_only_the_operators_ask_which_kind_an_operator_is():
    asking = re.compile(r"isinstance\([^)]*\b(Convolution|Defocus|Downsample|Linear|PerChannel|Varying)\b")
    assert [name for name, path in MODULES.items() if asking.search(path.read_text(encoding="utf-8"))] == []
