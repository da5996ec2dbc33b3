"""What a run of the workflow ends with: the tally of its notebooks, and where to look.

    python -m workflow.summary BUILD TARGET NOTEBOOK...

A target other than `all` has not rewritten the gallery, so that is done here, from the data of all
the papers. None of them is run for it.
"""

import sys
from pathlib import Path

from mlpaper.compendium import datasets
from mlpaper.compendium.claim_tables import claims_table
from mlpaper.compendium.files import GALLERY, product_paths

from .gallery import claims_in, tally, write_gallery
from .settings import find_notebooks


def summary(build: Path, target: str, names: list[str]) -> str:
    notebooks = {name: n for name, n in find_notebooks(Path()).items() if name in names}
    claims = claims_in(notebooks, build)
    if build.parent.name == "variants":
        parts = [
            f"{build / product_paths(name)[1]}\n"
            f"{datasets.load(build, name).attrs.get('variant', '')}\n"
            f"{claims_table(c for c in found if not c.timed)}"
            for name, found in claims.items()
        ]
        return "\n\n".join([*map(str.strip, parts), f"The variant is in {build}."])
    if target == "all":
        return f"{tally(claims)}\n\nThe book is {build}/book/index.html"
    if build.name != "full":
        return f"{tally(claims)}\n\nThe results are in {build}."
    write_gallery(Path(), "full")
    return f"{tally(claims)}\n\nThe gallery is {GALLERY}, and `make book` builds the book."


if __name__ == "__main__":
    print("\n" + summary(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]).strip())
