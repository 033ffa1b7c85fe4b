"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import torchsketch as ts

PACKAGE = Path(ts.__file__).parent
LAYERS = ["ops", "tables", "inputs", "sketches", "rows", "factors", "fit", "solvers", "models"]


def test_no_layer_imports_one_above_it():
    seen = 0
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())) if parts[0] in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [a.name for a in node.names]:
                    assert name.split(".")[0] in LAYERS[: LAYERS.index(parts[0])], path
                seen += 1
    assert seen > 50
