import ast

import pytest
from helpers import ROOT

LAYERS = ["problem", "forms", "stepping", "functionals", "optimizers", "analyses"]
SHARED = ["errors", "parallel"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    for path in (ROOT / "fhn_firedrake" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert node.module.split(".")[0] in SHARED + LAYERS[: LAYERS.index(layer)], path


def test_the_optimisers_import_no_firedrake(run):
    script = "import sys, fhn_firedrake.optimizers.minimize; print('firedrake' in sys.modules)"
    assert run("-c", script).stdout == "False\n"
