"""Writes the manual's equations as MathML, which browsers draw by themselves.

Sphinx's default is MathJax, which a page would have to load from the internet.
"""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator


def _write_inline(writer: HTML5Translator, equation: nodes.math) -> None:
    writer.body.append(convert(equation.astext()))
    raise nodes.SkipNode  # Sphinx would go on to write the LaTeX too


def _write_block(writer: HTML5Translator, equation: nodes.math_block) -> None:
    mathml = convert(equation.astext(), display="block")
    writer.body.append(f'<div class="math">{mathml}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register this extension. Sphinx calls this."""
    app.add_html_math_renderer("mathml", (_write_inline, None), (_write_block, None))
