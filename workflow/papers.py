"""What a folder of notebooks says about itself, in its `findings.md`."""

from pathlib import Path
from typing import NamedTuple

_FIRST = ("tutorial", "approximate_normals", "smoothing", "nested_risk", "importance_sampling")
_LAST = ("applications", "beyond", "calibration")


class Paper(NamedTuple):
    title: str
    citation: str = ""
    findings: str = ""


_NOT_PAPERS = {
    "tutorial": Paper("Tutorials"),
    "applications": Paper(
        "Applications", "The library on other problems, each checked against an independent value."
    ),
    "beyond": Paper("Beyond the papers", "Experiments of our own."),
    "calibration": Paper("Calibration"),
}


def findings_path(folder: str) -> Path:
    return Path("notebooks", folder, "findings.md")


def paper_in(folder: str) -> Paper:
    """The file's heading is the title, its first paragraph the citation, and the rest findings."""
    if not (path := findings_path(folder)).exists():
        return _NOT_PAPERS.get(folder, Paper(folder))
    text = path.read_text(encoding="utf-8-sig").strip()
    if not text.startswith("# "):
        return Paper(folder, "", text)
    title, _, rest = text[2:].partition("\n")
    citation, _, findings = "\n".join(map(str.rstrip, rest.strip().splitlines())).partition("\n\n")
    return Paper(title.strip(), " ".join(citation.split()), findings.strip())


def in_reading_order(names: list[str]) -> list[str]:
    """By folder; then by the paper's chapter, with its figures before its tables."""

    def place(name: str) -> tuple[object, ...]:
        folder, stem = name.split("/")
        kind, *parts = (part.zfill(3) if part.isdigit() else part for part in stem.split("_"))
        chapter = (parts[:1], kind) if kind in ("fig", "table") else ([kind], "")
        return folder in _LAST, [*_FIRST, folder].index(folder), folder, *chapter, parts

    return sorted(names, key=place)
