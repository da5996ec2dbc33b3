"""A static HTML book from the executed notebooks. It needs no network: its maths is MathML.

python -m workflow.book SCALE NAME...
"""

import html
import re
import shutil
import sys
from pathlib import Path

import mistune
import nbformat
from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from pygments.formatters import HtmlFormatter

from . import files
from .gallery import SECTIONS, in_reading_order
from .settings import Notebook

_MATHS = re.compile(r"\$\$(.+?)\$\$|\$(.+?)\$", re.DOTALL)
_STYLE = """
body { font: 17px/1.55 Georgia, serif; color: #222; max-width: 54em; margin: 0 auto; padding: 1em }
nav, table, h1, h2, h3 { font-family: system-ui, sans-serif } nav a { margin-right: 1.5em }
h1 { font-size: 1.6em; line-height: 1.25 } img { max-width: 100%; height: auto }
a { color: #0072b2 }
pre { font-size: 13px; line-height: 1.4; padding: .6em; overflow-x: auto; margin: .4em 0 }
.input pre { background: #f5f5f5 } .prompt, .anchor-link { display: none }
table { border-collapse: collapse; font-size: 13.5px; margin: 1em 0 }
td, th { border-bottom: 1px solid #ddd; padding: .3em .6em; text-align: left }
math[display=block] { margin: 1em 0 }
"""


def _page(title: str, body: str, up: str = "", neighbours: str = "") -> str:
    links = f'<a href="{up}index.html">Contents</a><a href="{up}claims.html">Claims</a>{neighbours}'
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{html.escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width">'
        f'<link rel="stylesheet" href="{up}book.css">'
        f"<nav>{links}</nav>{body}</html>"
    )


def _chapter(path: Path, exporter: HTMLExporter) -> str:
    notebook, formulas = nbformat.read(path, 4), []

    def set_aside(match: re.Match[str]) -> str:
        formulas.append(convert(match[1] or match[2], display="block" if match[1] else "inline"))
        return f"FORMULA{len(formulas) - 1}X"

    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            text = re.sub(r"\[The full-scale \w+\].*", "", cell.source)
            cell.source = _MATHS.sub(set_aside, text)
    body = exporter.from_notebook_node(notebook)[0]
    return re.sub(r"FORMULA(\d+)X", lambda match: formulas[int(match[1])], body)


def write_book(results: Path, names: list[str]) -> None:
    book, exporter, names = (
        results / "book",
        HTMLExporter(template_name="basic"),
        in_reading_order(names),
    )
    shutil.rmtree(book, ignore_errors=True)
    shutil.copytree(
        results / "figures", book, ignore=shutil.ignore_patterns("*.pdf", "*.md", "*.csv")
    )
    contents, section = ["<h1>The mlpaper compendium</h1>"], ""
    for index, name in enumerate(names):
        path = results / f"notebooks/{name}.ipynb"
        title = Notebook.read(Path(f"notebooks/{name}.ipynb")).title
        if section != (section := name.split("/")[0]):
            heading, citation = SECTIONS.get(section, (section, ""))
            contents += [f"<h2>{heading}</h2>", str(mistune.html(citation))]
        contents.append(f'<div><a href="{name}.html">{html.escape(title)}</a></div>')
        following = "".join(f'<a href="../{n}.html">Next</a>' for n in names[index + 1 : index + 2])
        (book / section).mkdir(exist_ok=True)
        (book / f"{name}.html").write_text(
            _page(title, _chapter(path, exporter), "../", following), "utf-8"
        )
    gallery = (results / "figures/README.md").read_text("utf-8")
    gallery = re.sub(r"\(\.\./notebooks/(.*?)\.ipynb\) · \[data\].*", r"(\1.html)", gallery)
    gallery = re.sub(r"\[([^]]*)\]\(\.\./docs/.*?\)", r"\1 (docs/reproducing.md)", gallery)
    (book / "claims.html").write_text(_page("Claims", str(mistune.html(gallery))), "utf-8")
    (book / "book.css").write_text(_STYLE + HtmlFormatter().get_style_defs(".highlight"), "utf-8")
    with files.atomically(book / "index.html") as index_page:
        index_page.write_text(_page("mlpaper", "\n".join(contents)), "utf-8")


if __name__ == "__main__":
    write_book(Path("build", sys.argv[1]), sys.argv[2:])
