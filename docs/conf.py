"""Builds the manual: sphinx-build -W docs site."""

from pyscf_gradbea import __version__

project, release = "pyscf-gradbea", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
