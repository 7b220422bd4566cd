"""Sphinx's settings for the manual's site, which `make docs` builds.

The site is made from the repository's own Markdown, with README.md as its front page. So a link is
written in the same way for both. The modules in `extensions/` add what Markdown lacks.
"""

import sys
from pathlib import Path

from bsnode import __version__

sys.path.append(str(Path(__file__).parent / "extensions"))

project = "rzf-testbed"
release = __version__

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "out"]  # Sphinx then need not look through these folders

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.viewcode",
    "front_page",
    "mathml",
    "option_reference",
    "python_reference",
]

# Read Markdown as GitHub does.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # they would turn the two hyphens of a flag into a dash
highlight_language = "text"

default_role = "code"  # docstrings put code between single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
viewcode_follow_imported_members = True

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
