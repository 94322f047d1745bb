"""Runs the code in the manual."""

import re
from pathlib import Path

import pytest
import scipy

ROOT = Path(__file__).parent.parent
needs_a_polisher = pytest.mark.skipif(
    tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 17), reason="needs SciPy 1.17"
)


def run_code(text):
    namespace = {"__name__": "__main__"}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, namespace)
    return namespace


def run_recipe(heading):
    return run_code((ROOT / "docs/recipes.md").read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0])
