"""What a reader opens: the notebooks as they are stored, and the site."""

import ast
import base64
import functools
import io
import json
import re
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from helpers import ROOT
from matplotlib.image import imread

import mlpaper as ml
from mlpaper.compendium import check_prose, check_solutions, datasets
from mlpaper.compendium.agreement import same_picture
from mlpaper.compendium.claims import REPRODUCED
from mlpaper.compendium.files import product_paths
from mlpaper.compendium.prose import OUT_OF_STEP, PROSE_AGREES
from workflow.settings import find_notebooks

NOTEBOOKS = find_notebooks(ROOT)
NAMES = list(NOTEBOOKS)
FIGURES = [name for name in NAMES if product_paths(name)]
# Numbers that name something, and those in formulas, are not results.
PARTS = "Figure|Table|Theorem|Lemma|Remark|Corollary|section|level"
LABELS = rf"\[[^]]*\]\(.*?\)|\(\w\.\d+\)|({PARTS}) [C\d.]+"
NOT_RESULTS = rf"\$.*?\$|{LABELS}"


@functools.cache
def cells(name):
    return json.loads((ROOT / f"notebooks/{name}.ipynb").read_text())["cells"]


def text(name, kind="markdown"):
    return "\n\n".join("".join(c["source"]) for c in cells(name) if c["cell_type"] == kind)


def section(name, heading):
    return text(name).partition(f"## {heading}\n")[2].partition("\n## ")[0]


def numbers(words):
    found = re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?(?:e-?\d+)?", re.sub(r"(?<=\d)_", "", words))
    return {float(number.replace(",", "")) for number in found}


def with_upstream(name):
    return [name, *(found for above in NOTEBOOKS[name].upstream for found in with_upstream(above))]


def outputs(name, kind):
    found = [output.get("data", {}) for cell in cells(name) for output in cell.get("outputs", [])]
    return ["".join(data[kind]) for data in found if kind in data]


def checked_phrases(name):
    calls = [node for node in ast.walk(ast.parse(text(name, "code"))) if isinstance(node, ast.Call)]
    checks = [call for call in calls if ast.unparse(call.func) == "check_prose"]
    return [key.value for call in checks for key in call.args[0].keys]


@pytest.mark.parametrize("name", FIGURES)
def test_the_stored_picture_or_table_is_the_gallerys(name):
    kept = ROOT / product_paths(name)[1]
    if kept.suffix == ".md":
        assert kept.read_text().strip() in outputs(name, "text/markdown")
    elif "timed=True" not in text(name, "code"):  # any rerun changes a picture of times
        *sketches, picture = outputs(name, "image/png")
        assert not sketches or name.startswith("applications/")  # they also draw to explain
        shown = imread(io.BytesIO(base64.b64decode(picture)))
        assert same_picture(shown[..., :3], imread(kept)[..., :3])


@pytest.mark.parametrize("name", NAMES)
def test_the_text_is_held_to_the_results(name):
    """nbval runs the checks; here, that they are about the text, and leave out no number."""
    prose, phrases = text(name), checked_phrases(name)
    stored = json.dumps([cell.get("outputs") for cell in cells(name)])
    assert OUT_OF_STEP not in stored and (PROSE_AGREES in stored) == bool(phrases)
    assert [phrase for phrase in phrases if phrase not in prose] == []
    seen = section(name, "What we see")
    for phrase in phrases:
        seen = seen.replace(phrase, "")
    assert re.findall(r".{0,30}(?:\d|\wfold|twice).{0,10}", re.sub(NOT_RESULTS, "", seen)) == []
    assert stored.count("prints what it says") == prose.count("```python")


@pytest.mark.parametrize("name", FIGURES)
def test_the_models_numbers_are_in_the_code_and_the_papers_in_the_claims(name):
    code = " ".join(text(found, "code") for found in with_upstream(name))
    tables = [table for found in with_upstream(name) for table in outputs(found, "text/markdown")]
    decimals = re.findall(r"\d+\.\d+", re.sub(LABELS, "", section(name, "The experiment")))
    assert set(map(float, decimals)) <= numbers(code)
    said = numbers(re.sub(NOT_RESULTS, "", section(name, "What the paper says")))
    assert said <= numbers(" ".join([code, *tables]))


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("applications/")])
def test_an_application_uses_no_private_name_and_passes_its_checks(name):
    assert not re.search(r"\._[a-z]|mlpaper\.compendium\.", text(name, "code"))
    verdicts = {claim.verdict for claim in datasets.claims_of(datasets.load(ROOT, name))}
    assert verdicts == {REPRODUCED}


@pytest.mark.parametrize(
    ("phrase", "right", "wrong"),
    [
        ("is 0.7%", 0.00749, 0.0076),
        ("on level 2 it is 3.4", 3.36, 2),
        ("about 100 times", 108, 73),
        ("only 7", 7.4, 7.6),
        ("500,000 samples", 5.2e5, 500),
        ("at 1.5", 1.5, np.nan),
        ("it falls", np.float64(1) > 0, False),
    ],
)
def test_a_phrase_that_the_results_do_not_bear_out_is_named(phrase, right, wrong, capsys):
    check_prose({phrase: right})
    assert capsys.readouterr().out == PROSE_AGREES + "\n"
    check_prose({phrase: wrong})
    assert capsys.readouterr().out.startswith(f"{OUT_OF_STEP} the text says {phrase!r}")


def test_a_solution_that_prints_something_else_is_named(tmp_path, monkeypatch, capsys):
    (tmp_path / "notebooks").mkdir()
    (tmp_path / "Snakefile").touch()
    cell = {"cell_type": "markdown", "source": "```python\nprint(x)\n```\n\n```text\n1\n```"}
    (tmp_path / "notebooks/a.ipynb").write_text(json.dumps({"cells": [cell]}))
    monkeypatch.chdir(tmp_path)
    for x in 1, 2:
        check_solutions("a", {"x": x})
        assert (OUT_OF_STEP in capsys.readouterr().out) == (x == 2)


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """Sphinx fails on a link that it cannot resolve."""
    site = tmp_path_factory.mktemp("site") / "book"
    subprocess.run([sys.executable, "-m", "workflow.book", ".", site], cwd=ROOT, check=True)
    found = [path for path in site.rglob("*.html") if "_static" not in path.parts]
    return site, {path: path.read_text() for path in found}


def test_the_site_has_no_broken_link_and_loads_nothing_from_the_network(pages):
    anchors = {path: set(re.findall(r' id="([^"]*)"', html)) for path, html in pages[1].items()}

    @functools.cache
    def target(folder, path):
        found = (folder / unquote(path)).resolve()
        assert found.is_file(), found
        return found

    for page, html in pages[1].items():
        assert str(ROOT) not in html and "cdn." not in html, page
        for tag, address in set(re.findall(r'<(\w+)\s[^>]*?\b(?:href|src)="([^"]*)"', html)):
            url = urlsplit(address)
            if url.scheme or url.netloc:
                assert tag == "a", (page, address)
            else:
                found = target(page.parent, url.path or page.name)
                assert not url.fragment or unquote(url.fragment) in anchors[found], (page, address)


def test_the_site_has_every_notebook_thumbnail_and_public_name(pages):
    site, html = pages
    for name in NAMES:
        assert f'href="notebooks/{name}.html"' in html[site / "index.html"]
    gallery = html[site / "figures/gallery.html"].partition("<article")[2]
    assert all(f'href="../notebooks/{name}.html"' in gallery for name in FIGURES)
    assert gallery.count("<img") == sum("/table_" not in name for name in FIGURES)
    reference = "".join(text for path, text in html.items() if path.parent.name == "reference")
    assert all(f'id="mlpaper.{name}"' in reference for name in [*ml.__all__, "Result.interval"])
    assert "kurtosi" in (site / "searchindex.js").read_text()
