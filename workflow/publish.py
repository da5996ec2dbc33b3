"""Swap a result of `build/full` into the checkout. A dataset takes its times along.

python -m workflow.publish PRODUCT
"""

import shutil
import sys
from pathlib import Path

from . import files


def publish(product: Path) -> None:
    times = [Path("times", *product.parts[1:])] if product.parts[0] == "data" else []
    for path in *times, product:
        if (made := "build/full" / path).exists():
            with files.atomically(path) as copy:
                shutil.copyfile(made, copy)
        else:
            path.unlink(missing_ok=True)


if __name__ == "__main__":
    publish(Path(sys.argv[1]))
