"""Write `figures/README.md`: the findings, and then every figure, table and claim."""

import itertools
import json
import sys
from collections import Counter
from pathlib import Path

import xarray as xr

from mlpaper.compendium import claims as rules
from mlpaper.compendium.claim_tables import claims_table, note, ours
from mlpaper.compendium.claims import Claim
from mlpaper.compendium.files import ENGINE, GALLERY, atomically, dataset_path, product_paths
from mlpaper.compendium.table import Table

from .findings import account
from .settings import Notebook, find_notebooks

SECTIONS = {
    "tutorial": ("Tutorials", "The library, a task at a time."),
    "approximate_normals": (
        "Approximate normals",
        "Giles and Sheridan-Methven (2022), *Analysis of nested multilevel Monte Carlo using "
        "approximate normal random variables*.",
    ),
    "smoothing": (
        "Numerical smoothing",
        "Bayer, Ben Hammouda and Tempone (2020), *Numerical smoothing and hierarchical "
        "approximations for efficient option pricing and density estimation*, arXiv 2003.05708v1.",
    ),
    "nested_risk": (
        "Nested risk",
        "Xu and Wang (2026), *Nested multilevel Monte Carlo with preintegration for efficient risk "
        "estimation*, arXiv 2604.03122.",
    ),
    "importance_sampling": (
        "Importance sampling",
        "Kebaier and Lelong (2015), *Coupling importance sampling and multilevel Monte Carlo using "
        "sample average approximation*, hal-01214840v1.",
    ),
    "beyond": ("Beyond the papers", "Experiments of our own."),
}


def gallery(notebooks: dict[str, Notebook], results: Path, scale: str) -> str:
    """`results` is the folder that holds `data/` and `figures/`."""
    names = in_reading_order([name for name in notebooks if product_paths(name)])
    claims, captions = {}, {}
    for name in names:
        with xr.open_dataset(results / dataset_path(name), engine=ENGINE) as data:
            claims[name] = [Claim(**claim) for claim in json.loads(data.attrs["claims"])]
            captions[name] = data.attrs.get("caption", "")
    tally, findings, figures = [], [], []
    for folder, members in itertools.groupby(names, lambda name: name.split("/")[0]):
        (heading, citation), own = (
            SECTIONS.get(folder, (folder, "")),
            {n: claims[n] for n in members},
        )
        counts = Counter(c.verdict for listed in own.values() for c in listed if c.source)
        if counts:
            tally.append(
                {"paper": heading} | {verdict: counts[verdict] for verdict in rules.VERDICTS}
            )
            findings += [f"### {heading}", citation, account(folder, own, notebooks)]
        figures += [f"## {heading}: figures", "" if counts else citation]
        for name in own:
            title, shown = notebooks[name].title, product_paths(name)[1]
            figures += [
                f"### {title}",
                f"[Notebook](../notebooks/{name}.ipynb) · [data](../{dataset_path(name)})",
                f"![{title}]({name}.png)"
                if shown.endswith(".png")
                else (results / shown).read_text(encoding="utf-8").strip(),
                captions[name],
                claims_table(claims[name]),
            ]
    undecided = [
        f"- [{notebooks[name].title}](../notebooks/{name}.ipynb): {claim.statement}, "
        f"{ours(claim)}. {note(claim)}"
        for name in names
        for claim in claims[name]
        if claim.source and claim.verdict == rules.INCONCLUSIVE
    ]
    parts = [
        "# Findings, figures and claims",
        f"Written by `snakemake all` at {scale} scale; do not edit. The tally counts only what the "
        "papers say, by [these rules](#how-claims-are-judged). Where we depart from a paper, or "
        "fill a gap in it, is in [one table](../docs/reproducing.md#departures).",
        repr(Table(tally)) if tally else "",
        "## Findings",
        *findings,
        *(["### Still inconclusive", "\n".join(undecided)] if undecided else []),
        *_how_judged(),
        *figures,
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _how_judged() -> list[str]:
    return [
        "## How claims are judged",
        "A rule says which values would bear a claim out:",
        "\n".join(f"- **{name}**: {meaning}." for name, meaning in rules.RULES.items()),
        f"Our interval is {rules.ERRORS} standard errors each way, from sampling noise alone. "
        "Tables give one standard error, and figures draw two. The verdict is:",
        "\n".join(f"- **{name}**: {meaning}." for name, meaning in rules.VERDICTS.items()),
        "A claim about several cases gets the verdict of the worst. A number marked *timed* "
        "changes with the machine, and so can [its verdict](../docs/reproducing.md#timed-claims). "
        "One marked *predicted* comes at least in part from a formula fed with measurements, and "
        "not from real runs. What a paper only quotes is *not comparable*. Checks of our own have "
        "their own tables, and neither counts in the tally.",
    ]


def in_reading_order(names: list[str]) -> list[str]:
    """By section; then by the paper's chapter, with its figures before its tables."""

    def place(name: str) -> tuple[object, ...]:
        folder, stem = name.split("/")
        kind, *parts = (part.zfill(3) if part.isdigit() else part for part in stem.split("_"))
        section = [*SECTIONS, folder].index(folder)
        return (
            section,
            folder,
            *((parts[0], kind) if kind in ("fig", "table") else (kind, "")),
            parts,
        )

    return sorted(names, key=place)


if __name__ == "__main__":
    chosen = {name: n for name, n in find_notebooks(Path()).items() if name in sys.argv[2:]}
    folder = Path("build", sys.argv[1])
    with atomically(folder / GALLERY) as path:
        path.write_text(gallery(chosen, folder, sys.argv[1]), encoding="utf-8")
