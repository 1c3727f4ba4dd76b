"""Imports point one way, as docs/solver.md says."""

import ast
import graphlib
from pathlib import Path

import nlrd_jax

ROOT = Path(nlrd_jax.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
LAYERS = [
    "__main__ __init__ cli study",
    "scenes",
    "learning",
    "restoration",
    "_blind",
    "_observation",
    "io model_files sharding metrics degradation stability operators",
    "models presets",
    "core",
    "physics kernels samples",
    "_numerics _support",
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
