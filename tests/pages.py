"""Runs the code in the manual."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import pytest
import scipy

ROOT = Path(__file__).parent.parent
needs_a_polisher = pytest.mark.skipif(
    tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 17), reason="needs SciPy 1.17"
)


def run_code(text):
    """A `text` block that follows a `python` block must be what that prints."""
    namespace = {"__name__": "__main__"}
    blocks = re.findall(r"```python\n(.*?)```(\n\n```text\n.*?```)?", text, re.DOTALL)
    assert blocks
    for code, shown in blocks:
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        assert not shown or shown == f"\n\n```text\n{printed.getvalue()}```", printed.getvalue()
    return namespace


def run_recipe(heading):
    return run_code((ROOT / "docs/recipes.md").read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0])
