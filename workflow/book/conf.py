"""Sphinx's settings."""

import re
from typing import Any

project = html_title = "mlpaper"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
mathjax_path = "mathjax/tex-chtml.js"
mathjax3_config = {"chtml": {"matchFontHeight": False, "scale": 1.1}}
exclude_patterns = ["originals"]

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
highlight_language = "python"

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "sphinx_book_theme"
html_theme_options = {"use_download_button": False, "navbar_persistent": []}
html_static_path = ["static"]
html_css_files = ["book.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a browser may not fetch those from the disk
author = ""


def _escape_formulas(*arguments: Any) -> None:
    """Docstrings write |x| for a size and `m`ˡ for a power, which reStructuredText misreads."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(`[^`]*`)|\|", _escaped, line) for line in lines]


def _escaped(found: re.Match[str]) -> str:
    if not found[1]:
        return r"\|"
    after = found.string[found.end() : found.end() + 1]
    return found[1] if after.isascii() else found[1] + "\\ "


def _head_the_notes(*arguments: Any) -> None:
    """A paragraph after the parameters would be taken for one more of them."""
    lines = arguments[-1]
    parameters_then_prose = r"(Parameters\n-+\n(?:.+\n)+\n)(?=\S.*\n(?!---))"
    lines[:] = re.sub(parameters_then_prose, r"\1Notes\n-----\n", "\n".join(lines)).split("\n")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _head_the_notes, priority=100)  # before Napoleon
    app.connect("autodoc-process-docstring", _escape_formulas)
