"""Write `figures/README.md`: the findings, and then every figure, table and claim.

    python -m workflow.gallery RESULTS SCALE

RESULTS is the folder that holds `data/` and `figures/`. Notebooks with no data there are left out.
"""

import itertools
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from mlpaper.compendium import claims as rules
from mlpaper.compendium import datasets
from mlpaper.compendium.claim_tables import claims_table, note, ours
from mlpaper.compendium.claims import Claim
from mlpaper.compendium.files import GALLERY, atomically, dataset_path, product_paths
from mlpaper.compendium.table import Table

from .findings import account
from .papers import in_reading_order, paper_in
from .settings import Notebook, find_notebooks

_UNFINISHED = "Its findings will appear once all of its notebooks have run at full scale."


def gallery(notebooks: dict[str, Notebook], results: Path, scale: str) -> str:
    found = _results(notebooks, results)
    claims = {name: datasets.claims_of(data) for name, data in found.items()}
    findings, figures = [], []
    for folder, names in _by_folder(found).items():
        paper, own = paper_in(folder), {name: claims[name] for name in names}
        if paper.findings or _tallied(own.values()):
            expected = _by_folder(filter(product_paths, notebooks))[folder]
            judged = set(names) == set(expected) and not any(
                found[name].attrs.get("withheld") for name in names
            )
            text = account(folder, own, notebooks) if judged else _UNFINISHED
            findings += [f"### {paper.title}", paper.citation or "No citation is given.", text]
        figures += [f"## {paper.title}: figures", paper.citation]
        figures += [part for n in names for part in _entry(notebooks[n], found[n], results)]
    undecided = [
        f"- [{notebooks[name].title}](../notebooks/{name}.ipynb): {claim.statement}, "
        f"{ours(claim)}. {note(claim)}"
        for name, listed in claims.items()
        for claim in _tallied([listed])
        if claim.verdict == rules.INCONCLUSIVE
    ]
    parts = [
        "# Findings, figures and claims",
        f"Written by `snakemake all` at {scale} scale; do not edit. The tally counts only what the "
        "papers say, by [these rules](#how-claims-are-judged). Where we depart from a paper, or "
        "fill a gap in it, is in [one table](../docs/reproducing.md#departures).",
        tally(claims),
        "## Findings",
        *findings,
        *(["### Still inconclusive", "\n".join(undecided)] if undecided else []),
        *_how_judged(),
        *figures,
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def tally(claims: dict[str, list[Claim]]) -> str:
    counts = {
        paper_in(folder).title: Counter(c.verdict for c in _tallied(claims[n] for n in names))
        for folder, names in _by_folder(claims).items()
    }
    small = any(count[rules.TOO_SMALL] for count in counts.values())
    verdicts = [*rules.VERDICTS, *[rules.TOO_SMALL] * small]
    rows = [{"paper": k} | {v: count[v] for v in verdicts} for k, count in counts.items() if count]
    return "\n\n".join([repr(Table(rows)), *_doubles(claims)]) if rows else ""


def claims_in(notebooks: dict[str, Notebook], results: Path) -> dict[str, list[Claim]]:
    return {name: datasets.claims_of(data) for name, data in _results(notebooks, results).items()}


def write_gallery(results: Path, scale: str) -> None:
    with atomically(results / GALLERY) as path:
        path.write_text(gallery(find_notebooks(Path()), results, scale), encoding="utf-8")


def _results(notebooks: dict[str, Notebook], results: Path) -> dict[str, xr.Dataset]:
    names = [n for n in notebooks if product_paths(n) and not n.startswith("calibration/")]
    made = [name for name in names if (results / dataset_path(name)).exists()]
    return {name: datasets.load(results, name) for name in in_reading_order(made)}


def _by_folder(names: Iterable[str]) -> dict[str, list[str]]:
    groups = itertools.groupby(in_reading_order(list(names)), lambda name: name.split("/")[0])
    return {folder: list(members) for folder, members in groups}


def _tallied(lists: Iterable[list[Claim]]) -> list[Claim]:
    return [claim for listed in lists for claim in listed if claim.source and not claim.timed]


def _doubles(claims: dict[str, list[Claim]]) -> Iterator[str]:
    """A copied notebook brings the original's citations along, whatever model it then runs."""
    judges: dict[tuple[str, str, str], str] = {}
    for name, listed in claims.items():
        for claim in _tallied([listed]):
            first = judges.setdefault((name.split("/")[0], claim.source, claim.statement), name)
            if first != name:
                yield (
                    f"**Counted twice:** {first} and {name} both judge {claim.statement!r} "
                    f"({claim.source}). Take `.citing` out of the copy, or make it a variant."
                )


def _entry(notebook: Notebook, data: xr.Dataset, results: Path) -> list[str]:
    name, shown = notebook.name, product_paths(notebook.name)[1]
    return [
        f"### {notebook.title}",
        f"[Notebook](../notebooks/{name}.ipynb) · [data](../{dataset_path(name)})",
        f"![{notebook.title}]({name}.png)"
        if shown.endswith(".png")
        else (results / shown).read_text(encoding="utf-8").strip(),
        data.attrs.get("caption", ""),
        claims_table(datasets.claims_of(data), data.attrs.get("processor", "")),
    ]


def _how_judged() -> list[str]:
    return [
        "## How claims are judged",
        "A rule says which values would bear a claim out:",
        "\n".join(f"- **{name}**: {meaning}." for name, meaning in rules.RULES.items()),
        f"Our interval is {rules.ERRORS} standard errors each way, from sampling noise alone. "
        "Tables give one standard error, and figures draw two. The verdict is:",
        "\n".join(f"- **{name}**: {meaning}." for name, meaning in rules.VERDICTS.items()),
        "A claim about several cases gets the verdict of the worst. A claim about cost is judged "
        "on [counted work](../docs/reproducing.md#counted-work), so no verdict rests on the clock. "
        "A number marked *timed* changes with the machine, and has no verdict. One marked "
        "*predicted* comes at least in part from a formula fed with measurements, and not from "
        "real runs. What a paper only quotes is *not comparable*. Checks of our own have their own "
        "tables. None of these three counts in the tally: times, quotations and our own checks. A "
        f"run below the full scale is *{rules.TOO_SMALL}*.",
    ]


if __name__ == "__main__":
    write_gallery(Path(sys.argv[1]), sys.argv[2])
