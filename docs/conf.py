"""Sphinx's settings for the manual."""

import aasn_scipy

project, release = "aasn-scipy", aasn_scipy.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in users' terms
