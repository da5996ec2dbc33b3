import math
import re

import pytest
from helpers import ROOT, assert_agrees, heston_call

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readmes_example_gives_the_fourier_price():
    names = {}
    exec(examples(PAGES[0])[0], names)
    below, above = (
        heston_call((100 + nudge) * math.exp(-0.03), 100, 0.04, [1], 2, 0.04, 0.3, -0.7)
        for nudge in (-0.01, 0.01)
    )
    assert_agrees(names["result"], (below - above) / 0.02)
