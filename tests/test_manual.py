import doctest
import re
import subprocess
import sys

import pytest
from pages import ROOT, run_code

import aasn_scipy
from aasn_scipy._core.outcome import Status
from aasn_scipy._interface import options

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8") and page.name != "recipes.md"]


@pytest.mark.compiled
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_in_the_pages(page):
    assert run_code(page.read_text("utf-8"))["res"].success


@pytest.mark.parametrize("name", aasn_scipy.__all__)
def test_docstring_examples(name):
    [example] = [found for found in doctest.DocTestFinder().find(getattr(aasn_scipy, name), globs={}) if found.examples]
    assert doctest.DocTestRunner().run(example).failed == 0


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


def test_every_public_name_has_its_entry():
    listed = re.findall(r":: aasn_scipy\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(aasn_scipy.__all__)


def test_reference_lists_every_option_and_status():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert not [name for name in options._KNOWN if f"`{name}" not in reference]
    assert not [status for status in Status if f"\n| {status.value} |" not in reference]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("script", "size"),
    [("deblur", 48), ("latent_path", 200), ("hierarchical", 1000), ("smooth_rate", 25), ("least_squares", 200)],
)
def test_examples_at_a_small_size(script, size, tmp_path):
    printed = subprocess.run(
        [sys.executable, ROOT / f"docs/examples/{script}.py", "--size", str(size)],
        cwd=tmp_path,
        check=True,
        capture_output=True,
        text=True,
    )
    assert re.search("L-BFGS-B|SciPy|success True", printed.stdout) and not printed.stderr.count("Warning")
    assert (tmp_path / f"{script}.png").stat().st_size > 10_000
