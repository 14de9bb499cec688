"""Sphinx's settings. The source folder is the repository's root, so that links work as in git."""

from dolfinx_splice import __version__

project, release = "dolfinx_splice", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 2
autodoc_default_options = {"inherited-members": "object,tuple,Exception,BaseException"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "nature"
