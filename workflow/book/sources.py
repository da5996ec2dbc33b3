"""What Sphinx reads. It mirrors the checkout, so that the same relative links work in both."""

import itertools
import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from PIL import Image

from .. import files
from ..papers import in_reading_order, paper_in
from ..settings import Notebook, find_notebooks
from .reference import reference_pages

_MANUAL = [
    *("installation", "choosing", "models", "contracts", "portfolios", "simulators"),
    *("convergence", "long_runs", "methods", "performance"),
]
_THUMBNAIL = 560, 340


def write_sources(results: Path, sources: Path) -> None:
    shutil.copytree(results / "figures", sources / "figures", ignore=_all_but_pictures)
    for path in [*Path().glob("docs/*.*"), *Path().glob("figures/calibration/*.png")]:
        _write(sources / path, path.read_bytes())
    for path in Path().glob("config.yaml"):
        _write(sources / path, path.read_bytes())
    gallery = (results / files.GALLERY).read_text("utf-8")
    _write(sources / files.GALLERY, re.split(r"\n## .*: figures\n", gallery)[0])
    for stem, text in (reference := reference_pages()).items():
        _write(sources / f"reference/{stem}.md", text)

    notebooks = find_notebooks(Path())
    folders = {
        folder: list(names)
        for folder, names in itertools.groupby(in_reading_order(list(notebooks)), _folder)
    }
    papers, others = [], []
    for folder, names in folders.items():
        below = _contents("", [f"/notebooks/{name}" for name in names[1:]])
        for name in names:
            opens = name.endswith(f"/{files.OPENING}")
            page = _notebook(name, results, gallery, below if opens else "")
            _write(sources / f"notebooks/{name}.ipynb", page)
            _write(
                sources / f"originals/{name}.ipynb", Path(f"notebooks/{name}.ipynb").read_bytes()
            )
        if f"{folder}/{files.OPENING}" in names:
            papers.append(f"notebooks/{names[0]}")
        elif folder != "tutorial":
            others.append(_contents(_heading(folder), [f"notebooks/{name}" for name in names]))
    _write(sources / "figures/gallery.md", _thumbnails(folders, notebooks, sources))

    manual = sorted(Path().glob("docs/*.md"), key=lambda p: ([*_MANUAL, p.stem].index(p.stem), p))
    front = [
        *(path.read_text("utf-8") for path in Path().glob("README.md")),
        _contents("Results", ["figures/README", "figures/gallery"]),
        _contents("Tutorials", [f"notebooks/{name}" for name in folders.get("tutorial", [])]),
        _contents("The papers", papers),
        *others,
        _contents("Manual", [f"docs/{path.stem}" for path in manual]),
        _contents("API reference", [f"reference/{stem}" for stem in reference]),
    ]
    _write(
        sources / "index.md", "\n\n".join(front if front[0][0] == "#" else ["# mlpaper", *front])
    )


def _notebook(name: str, results: Path, gallery: str, contents: str) -> str:
    """The first copy that has outputs: that in `results`, the committed one, or the workflow's."""
    paths = [Path(folder, f"notebooks/{name}.ipynb") for folder in (results, ".", "build/full")]
    found = [json.loads(path.read_bytes()) for path in paths if path.exists()]
    notebook = max(found, key=lambda stored: any(cell.get("outputs") for cell in stored["cells"]))
    for cell in notebook["cells"]:
        source, tags = "".join(cell["source"]), cell["metadata"].get("tags", [])
        # The page shows that figure or table itself.
        cell["source"] = re.sub(r"\[([Tt]he full-scale \w+)\]\(.*?\)", r"\1", source)
        if "findings" in tags and cell["outputs"]:
            text = files.findings_in(gallery, _heading(_folder(name)))
            cell["outputs"][-1]["data"]["text/markdown"] = text
        if {"hide-cell", "hide-input"} & set(tags):
            cell["metadata"]["mystnb"] = _prompts(source)
        if any("image/png" in output.get("data", {}) for output in cell.get("outputs", [])):
            alt = {"image": {"alt": "A figure, which the text beside it describes"}}
            cell["metadata"]["mystnb"] = cell["metadata"].get("mystnb", {}) | alt
    download = f"{{download}}`Download this notebook </originals/{name}.ipynb>`"
    footer = f"{download}. It runs in a clone, from `notebooks/{_folder(name)}/`.\n\n{contents}"
    notebook["cells"].append(
        {"cell_type": "markdown", "id": "footer", "metadata": {}, "source": footer}
    )
    notebook["metadata"]["language_info"] = {"name": "python", "pygments_lexer": "python"}
    return json.dumps(notebook)


def _prompts(source: str) -> dict[str, Any]:
    kinds = {
        "show(": "the code that draws this",
        "page.save(": "the code that judges the claims",
        "check_prose(": "the checks of this page's text",
        "page.full_scale(": "the bookkeeping",
        "import ": "the set-up",
    }
    what = next((words for sign, words in kinds.items() if sign in source), "the code")
    return {"code_prompt_show": f"Show {what}", "code_prompt_hide": f"Hide {what}"}


def _thumbnails(
    folders: dict[str, list[str]], notebooks: dict[str, Notebook], sources: Path
) -> str:
    parts = ["# Gallery", "Each picture leads to the notebook that makes it, and to its verdicts."]
    for folder, names in folders.items():
        cards = []
        for name in filter(files.product_paths, names):
            picture, thumbnail = sources / f"figures/{name}.png", ""
            if picture.exists():
                with Image.open(picture) as image:
                    image.thumbnail(_THUMBNAIL)
                    image.save(picture.with_suffix(".small.png"))
                thumbnail = f"![]({name}.small.png)"
            cards.append(f"- [{thumbnail}{notebooks[name].title}](../notebooks/{name}.ipynb)")
        if cards:
            parts += [f"## {_heading(folder)}", "\n".join([":::{container} cards", *cards, ":::"])]
    return "\n\n".join(parts)


def _contents(caption: str, pages: Iterable[str]) -> str:
    options = ["```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), ""]
    return "\n".join([*options, *pages, "```"])


def _folder(name: str) -> str:
    return name.split("/")[0]


def _heading(folder: str) -> str:
    return paper_in(folder).title


def _all_but_pictures(folder: str, names: list[str]) -> list[str]:
    return [name for name in names if Path(name).suffix not in ("", ".png")]


def _write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
