"""Write `figures/README.md`: every claim, and every figure and table."""

import itertools
import json
import sys
from collections import Counter
from pathlib import Path

import xarray as xr

from mlpaper.compendium import claims as rules
from mlpaper.compendium.files import ENGINE, atomically, dataset_path, product_paths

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
        "Bayer, Ben Hammouda and Tempone, *Numerical smoothing and hierarchical approximations for "
        "efficient option pricing and density estimation*.",
    ),
    "nested_risk": (
        "Nested risk",
        "Xu and Wang (2026), on nested multilevel Monte Carlo with preintegration for risk "
        "estimation, arXiv 2604.03122.",
    ),
    "importance_sampling": (
        "Importance sampling",
        "Kebaier and Lelong (2015), *Coupling importance sampling and multilevel Monte Carlo using "
        "sample average approximation*.",
    ),
    "beyond": ("Beyond the papers", "Experiments of our own."),
}
_VERDICTS = (rules.REPRODUCED, rules.DIFFERS, rules.NOT_COMPARABLE)


def write_gallery(notebooks: dict[str, Notebook], results: Path, scale: str) -> None:
    """`results` is the folder that holds `data/`, `figures/` and `notebooks/`."""
    lines, verdicts = [], Counter[str]()
    names = in_reading_order([name for name in notebooks if product_paths(name)])
    for folder, members in itertools.groupby(names, lambda name: name.split("/")[0]):
        heading, citation = SECTIONS.get(folder, (folder, ""))
        lines += [f"## {heading}", citation]
        for name in members:
            title, shown = notebooks[name].title, product_paths(name)[1]
            with xr.open_dataset(results / dataset_path(name), engine=ENGINE) as data:
                claims = json.loads(data.attrs["claims"])
            verdicts.update(claim["verdict"] for claim in claims)
            lines += [
                f"### {title}",
                f"[Notebook](../notebooks/{name}.ipynb) · [data](../{dataset_path(name)})",
                f"![{title}]({name}.png)"
                if shown.endswith(".png")
                else (results / shown).read_text(encoding="utf-8").strip(),
                rules.claims_table(claims) if claims else "",
            ]
    preface = [
        "# Gallery and claims",
        f"Written by `snakemake all` at {scale} scale; do not edit. Of {verdicts.total()} claims: "
        + ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in _VERDICTS)
        + ".",
        "A claim is *reproduced* if its rule holds, and otherwise it *differs*:",
        "\n".join(f"- **{name}**: {meaning}." for name, meaning in rules.RULES.items()),
        f"{rules.ALLOWANCE} Tables give one standard error, and figures draw two.",
    ]
    with atomically(results / "figures" / "README.md") as path:
        path.write_text("\n\n".join(filter(None, preface + lines)) + "\n", encoding="utf-8")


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
    write_gallery(chosen, Path("build", sys.argv[1]), sys.argv[1])
