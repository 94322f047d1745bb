"""Sphinx's settings for the manual."""

import aasn_scipy

project, release = "aasn-scipy", aasn_scipy.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in users' terms
napoleon_use_param = False  # it would repeat a description for each name that shares it
html_static_path, html_css_files = ["style"], ["wide.css"]
