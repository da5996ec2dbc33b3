"""A run of every kind that commit 6083150 could save, for the files that it saved.

`python tests/second_release.py`, with that commit's package, wrote `saved/version_2_kinds.zip`.
Each run takes a tolerance and further options, and comes with the tolerance of its file.
"""

import functools
import math
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import released
from released import BASKET, CALL, HESTON, ONE, THREE
from scipy import stats

import mlpaper as ml

ARCHIVE = Path(__file__).parent / "saved/version_2_kinds.zip"
QUARTERS = [0.25, 0.5, 0.75, 1]
CURVED = ml.GBM(100, ml.Curve([0.3, 1], [0.3, 0.2]), ml.Curve([0.5, 1], [0.02, 0.03]))
SURFACE = ml.Surface([0.5, 1], [80, 100, 120], [[0.3, 0.2, 0.18], [0.27, 0.21, 0.19]])
OPTIONS = [
    {"asset": 0, "kind": "put", "strike": 95, "maturity": 0.5, "quantity": 1},
    {"asset": 1, "kind": "call", "strike": 95, "maturity": 0.7, "quantity": -2},
    {"asset": 2, "kind": "stock", "quantity": 0.5},
]


def _cliquet():
    return ml.Contract(lambda s: 100 * np.clip(s[1:] / s[:-1] - 1, 0, 0.05).sum(), QUARTERS)


def _book_loss():
    return ml.Loss(ml.Portfolio(THREE, OPTIONS), 0.1)


def _own_loss():
    return ml.Nested(lambda z: z[0], lambda y, z: y + 0.5 * z[0])


def _double_wells():
    """So many states were solved without a floor on the pivots, which acts on the first grids."""
    model = ml.SDE([0.1] * 37, lambda t, x: x + 0.5 * x.mean() - x**3, lambda t, x: 0 * x + 0.3)
    return ml.Paths(model, lambda x: x[0] ** 2, 3)


def _ladder():
    return ml.Levels(lambda level, z: z[0] ** 2 + 2.0**-level * z[1] ** 2, 2)


def _level_function():
    generator = np.random.default_rng(1)

    def sums(level, n):
        z = generator.standard_normal(n)
        fine = (1 + z) * (1 - 2.0**-level / 4)
        y = fine - (level > 0) * (1 + z) * (1 - 2.0**-level / 2)
        return [*((y**p).sum() for p in (1, 2, 3, 4)), fine.sum(), (fine**2).sum()], n * 2**level

    return ml.LevelFunction(sums)


def _solve(level, x):
    return x[0] * (1 + 0.1 * 4.0**-level) + x[1]


def _simulator(function=_solve, work=lambda level: 4**level, **options):
    return ml.Simulator(function, [stats.norm(), stats.uniform()], work, **options)


def _failing(level, x):
    return math.nan if x[1] > 0.95 else _solve(level, x)


def _named_inputs():
    inputs = {"load": stats.lognorm(0.3), "flaws": stats.poisson(2)}
    return ml.Simulator(
        lambda cells, x: [x["load"] * (1 + 1 / cells), x["flaws"]],
        inputs,
        [1, 5, 30],
        fidelities=[4, 8, 16],
    )


def _paths(*arguments, **options):
    return lambda: ml.Paths(*arguments, **options)


def _with(estimator, **options):
    return functools.partial(estimator, **options)


# The estimator, the problem and the tolerance.
RUNS = {
    "mc": (_with(ml.mc, steps=4), _paths(ONE, CALL), 0.2),
    "mc_on_its_own_grid": (ml.mc, _paths(ONE, CALL), 0.2),
    "qmc": (_with(ml.qmc, steps=4, scrambles=16), _paths(HESTON, CALL), 0.05),
    "quantised": (_with(ml.mlmc, normals="quantised"), _paths(ONE, CALL), 0.1),
    "dyadic": (_with(ml.mlmc, normals=ml.DyadicNormals()), _paths(ONE, CALL), 0.1),
    "richardson": (_with(ml.mlqmc, richardson=1, scrambles=64), _paths(ONE, CALL), 0.05),
    "curves": (ml.mlmc, _paths(CURVED, CALL), 0.2),
    "surface": (ml.mlmc, _paths(ml.LocalVol(100, SURFACE), CALL), 0.2),
    "contract": (ml.mlmc, lambda: ml.Paths(HESTON, _cliquet()), 0.1),
    "dated_barrier": (ml.mlmc, _paths(ONE, ml.Barrier(CALL, 90, dates=QUARTERS, rebate=1)), 0.2),
    "double_barrier": (ml.mlmc, _paths(ONE, ml.Barrier(CALL, (80, 140), "double_out")), 0.2),
    "highest": (ml.mlmc, _paths(ONE, ml.Call(110, ml.Highest(QUARTERS, 104))), 0.2),
    "lowest": (ml.mlmc, _paths(ONE, ml.Put(90, ml.Lowest())), 0.2),
    "past_fixings": (ml.mlmc, _paths(ONE, ml.Call(100, ml.Average(False, QUARTERS, [98]))), 0.2),
    "exact_cir": (ml.mlmc, _paths(ml.CIR(0.5, 1, 0.6, 0.4), ml.Call(0.5), scheme="exact"), 0.01),
    "conditioned": (ml.mlqmc, lambda: ml.condition(ml.Paths(HESTON, CALL)), 0.03),
    "conditioned_sum": (ml.mlmc, lambda: ml.condition(ml.Paths(THREE, ml.Put(95, BASKET))), 0.03),
    "controlled": (ml.mlmc, lambda: ml.control(ml.Paths(ONE, CALL)), 0.1),
    "antithetic": (ml.mlmc, lambda: ml.antithetic(ml.Paths(HESTON, CALL, scheme="nv")), 0.2),
    "rotated": (ml.mlqmc, lambda: ml.rotate(ml.Paths(THREE, ml.Call(100, BASKET))), 0.03),
    "paper_drift": (ml.mlmc, lambda: ml.importance(ml.Paths(ONE, CALL), pilot="paper"), 0.1),
    "greeks": (ml.mlmc, lambda: ml.sensitivity(ml.Paths(ONE, CALL), ["spot", "vol"]), 1),
    "contract_greek": (ml.mlmc, lambda: ml.sensitivity(ml.Paths(ONE, _cliquet()), "vol"), 0.5),
    "book": (ml.mlmc, lambda: _book_loss().exceeds(5), 0.01),
    "smooth_book": (ml.mlqmc, lambda: ml.smooth(_book_loss().excess(5)), 0.03),
    "first_asset": (ml.mlmc, lambda: ml.smooth(released.PROBLEMS["loss"](), "first"), 0.01),
    "own_loss": (ml.mlmc, lambda: ml.smooth(_own_loss().exceeds(1)), 0.01),
    "level_function": (ml.mlmc, _level_function, 0.03),
    "simulator": (ml.mlmc, _simulator, 0.1),
    "timed_simulator": (ml.mlqmc, lambda: _simulator(work=None), 0.05),
    "skipping_simulator": (ml.mlmc, lambda: _simulator(_failing, skip_failures=True), 0.1),
    "fidelities": (ml.mlqmc, _named_inputs, 0.1),
    "estimate_simulator": (ml.estimate, _simulator, 0.05),
    "estimate_call": (ml.estimate, _paths(ONE, CALL), 0.01),
    "estimate_heston": (ml.estimate, _paths(HESTON, CALL), 0.01),
    "estimate_digital": (ml.estimate, _paths(THREE, ml.Digital(100, on=ml.Max())), 0.003),
    "estimate_smile": (ml.estimate, _paths(ml.LocalVol(100, "smile"), CALL), 0.02),
    "estimate_density": (ml.estimate, _paths(ml.LocalVol(100, "smile"), ml.Density(95)), 3e-4),
    "estimate_asian": (ml.estimate, _paths(ONE, ml.Call(100, ml.Average())), 0.01),
    "estimate_contract": (ml.estimate, lambda: ml.Paths(HESTON, _cliquet()), 0.03),
    "estimate_rare": (ml.estimate, _paths(THREE, lambda x: 1.0 * (x[0] + x[1] > 450)), 1e-7),
    "estimate_greek": (ml.estimate, lambda: ml.sensitivity(ml.Paths(HESTON, CALL), "spot"), 0.005),
    "estimate_stack": (
        ml.estimate,
        lambda: ml.stack(ml.Paths(HESTON, CALL), ml.Paths(HESTON, ml.Put(90))),
        0.05,
    ),
    "estimate_book": (ml.estimate, lambda: _book_loss().exceeds(5), 0.002),
    "estimate_own_loss": (ml.estimate, lambda: _own_loss().exceeds(1), 0.005),
    "estimate_ladder": (ml.estimate, _ladder, 0.02),
    "dense_implicit": (ml.mlmc, _double_wells, 0.3),
}  # fmt: skip

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_LZMA) as archive,
    ):
        for name, (estimator, problem, tol) in RUNS.items():
            estimator(problem(), tol, seed=1, checkpoint=(path := Path(folder, f"{name}.nc")))
            archive.write(path, path.name)
