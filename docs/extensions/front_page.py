"""Makes README.md the site's front page, and its list of pages the site's sidebar.

Under the heading "Manual", the README has a table of pages for each part of the manual. That is
the only list of them, and the build fails if a page is missing from it.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

ROW_OF_A_PAGE = re.compile(r"^\| \[(?P<title>.+?)\]\((?P<file>\S+\.md)\)", re.MULTILINE)


def sidebar(readme: str) -> str:
    """Return a hidden table of contents, in MyST's syntax, for each part of the manual."""
    manual = readme.partition("\n## Manual\n")[2]
    lines = []
    for part in manual.split("\n### ")[1:]:
        heading = part.splitlines()[0]
        lines += ["", "```{toctree}", ":hidden:", f":caption: {heading}", ""]
        for row in ROW_OF_A_PAGE.finditer(part):
            lines.append(f"{row['title']} <{row['file']}>")
        lines.append("```")
    return "\n".join(lines)


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "README":
        source[0] += sidebar(source[0])


def _write_index(app: Sphinx, error: Exception | None) -> None:
    """Copy the front page to index.html, where browsers and web servers look for it."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Register this extension. Sphinx calls this."""
    app.connect("source-read", _add_sidebar)
    app.connect("build-finished", _write_index)
