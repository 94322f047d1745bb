"""Runs the code in the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run_code(text):
    namespace = {"__name__": "__main__"}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, namespace)
    return namespace


def run_recipe(heading):
    return run_code((ROOT / "docs/recipes.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0])
