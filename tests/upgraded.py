"""Runs that commit 6083150 saved, of problems that are now described or sampled in another way.

`python tests/upgraded.py`, with that commit's package, added a file for each to
`saved/version_2_upgraded.zip`: once under Python 3.11, and once under 3.13.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from scipy import stats

import mlpaper as ml

ARCHIVE = Path(__file__).parent / "saved/version_2_upgraded.zip"
WILD = ml.Heston(100, 0.04, 1.5, 0.05, 0.7, -0.7)
STRIKE = 2.5


def ladder(level, z):
    while True:
        return sum([np.maximum(0.5 * row + k - STRIKE, 0) for k, row in enumerate(z)]) + 0.7**level


def hybrid():
    return ml.SDE(
        [100.0, 0.02],
        lambda t, x: [x[1] * x[0], 0.3 * (0.04 - x[1])],
        lambda t, x: [0.2 * x[0], 0.02],
    )


# Each problem has the tolerance to which it was run.
PROBLEMS = {
    "comprehension": (lambda: ml.Levels(ladder, 4, order=0.5), 0.2),
    "hybrid": (lambda: ml.Paths(hybrid(), ml.Call(100)), 0.5),
    "listed_delta": (lambda: ml.sensitivity(ml.Paths(WILD, ml.Call(100)), ["spot"]), 0.05),
    "vega": (lambda: ml.sensitivity(ml.Paths(WILD, ml.Put(90), scheme="qe"), "v0"), 5),
    "small_units": (lambda: ml.Paths(ml.GBM(1e-14, 0.2), ml.Call(1e-14)), 1e-16),
    "new_law": (
        lambda: ml.Simulator(lambda k, x: x[0] + x[1], [stats.Normal(), stats.poisson(2)], [1]),
        0.3,
    ),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE, "a", 8) as archive:
        for name, (problem, tol) in PROBLEMS.items():
            ml.mlmc(problem(), tol, seed=1).save(path := Path(folder, "run.nc"))
            archive.write(path, f"{name}_{sys.version_info.minor}.nc")
