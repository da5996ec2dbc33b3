"""A problem of every kind that commit 78388f7 could run, for the runs that it saved.

`python tests/released.py`, with that commit's package, wrote `saved/version_1_kinds.zip`.
"""

import math
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import mlpaper as ml

ARCHIVE = Path(__file__).parent / "saved/version_1_kinds.zip"
ONE, CALL = ml.GBM(100, 0.2, 0.05, 0.01), ml.Call(100)
THREE = ml.GBM([100, 90, 110], [0.2, 0.3, 0.25], 0.03, correlation=0.4)
BASKET = ml.Basket([0.5, 0.3, 0.2])
HESTON = ml.Heston(100, 0.04, 1.5, 0.05, 0.4, -0.6, 0.02)
TWO_HESTONS = ml.Heston([100, 95], 0.04, 2, [0.04, 0.06], 0.3, -0.5, correlation=0.3)


def _two_rates():
    return ml.SDE(
        [0.03, 0.01],
        lambda t, x: [0.5 * (0.04 + x[1] - x[0]), -x[1]],
        lambda t, x: [[0.01, 0.0], [0.003, 0.004 + 0.002 * t]],
    )


def _own_gbm():
    return ml.SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x if x > 0 else math.sin(x))


def _book():
    option = {"asset": 0, "kind": "put", "strike": 95, "maturity": 0.5, "quantity": 1}
    return ml.Loss(ml.Portfolio(ONE, [option]), 0.1)


PROBLEMS = {
    "strikes": lambda: ml.Paths(ONE, ml.Put([90, 100]), 2, scheme="milstein", refinement=3),
    "digital": lambda: ml.Paths(ONE, ml.Digital(100, 2, below=True), scheme="exact"),
    "function": lambda: ml.Paths(THREE, lambda x: [x[0] * x[1] / 100, x[2]]),
    "basket": lambda: ml.Paths(THREE, ml.Call(100, BASKET), scheme="exact"),
    "worst_of": lambda: ml.Paths(THREE, ml.Put(90, ml.Min())),
    **{
        scheme: lambda scheme=scheme: ml.Paths(HESTON, CALL, scheme=scheme, steps=2)
        for scheme in ("full_truncation", "partial_truncation", "reflection", "abr", "qe", "ou")
    },
    "wild_qe": lambda: ml.Paths(ml.Heston(100, 0.04, 0.5, 0.04, 1, -0.9), CALL, scheme="qe"),
    "two_hestons": lambda: ml.Paths(TWO_HESTONS, ml.Call(100, ml.Max()), steps=2),
    "cir": lambda: ml.Paths(ml.CIR(0.5, 1, 0.6, 0.4), ml.Call(0.5), scheme="milstein"),
    "smile": lambda: ml.Paths(ml.LocalVol([100] * 3, "smile", 0.05, 0, 0.2), ml.Put(100, BASKET)),
    "cev": lambda: ml.Paths(ml.LocalVol(100, lambda t, x: 0.2 + 0.1 * np.exp(-x / 100)), CALL),
    "vol_that_jumps": lambda: ml.Paths(
        ml.LocalVol(100, lambda t, x: 0.3 if t < 0.3 else 0.2), CALL
    ),
    "two_rates": lambda: ml.Paths(_two_rates(), ml.Call(0.03), 2, steps=2),
    "own_milstein": lambda: ml.Paths(_own_gbm(), CALL, scheme="milstein"),
    "trapezoids": lambda: ml.Paths(HESTON, ml.Call(100, ml.Average()), steps=2),
    "area": lambda: ml.Paths(ONE, ml.Call(100, ml.Average()), scheme="milstein"),
    "geometric": lambda: ml.Paths(ONE, ml.Call(100, ml.Average(True)), scheme="exact"),
    "quarters": lambda: ml.Paths(ONE, ml.Call(100, ml.Average(fixings=[0, 0.25, 0.5, 0.75, 1]))),
    "uneven": lambda: ml.Paths(ONE, ml.Call(100, ml.Average(fixings=[0.1, 0.35, 1]))),
    "irrational": lambda: ml.Paths(ONE, ml.Call(100, ml.Average(True, [0.1 * math.pi, 0.9]))),
    "too_few_steps": lambda: ml.Paths(ONE, ml.Call(100, ml.Average(fixings=[0.3, 1])), steps=2),
    "lookback": lambda: ml.Paths(ONE, ml.Lookback("put"), scheme="milstein"),
    "qe_lookback": lambda: ml.Paths(HESTON, ml.Lookback(), scheme="qe", steps=2),
    "down_out": lambda: ml.Paths(ONE, ml.Barrier(ml.Call([95, 100]), 85), scheme="exact"),
    "up_in": lambda: ml.Paths(HESTON, ml.Barrier(ml.Put(105), 110, "up_in"), steps=2),
    "own_barrier": lambda: ml.Paths(_own_gbm(), ml.Barrier(ml.Digital(100), 130, "up_out")),
    "smooth_digital": lambda: ml.smooth(ml.Paths(ONE, ml.Digital(100))),
    "smooth_heston": lambda: ml.smooth(ml.Paths(HESTON, ml.Digital(100), steps=2)),
    "smooth_qe": lambda: ml.smooth(ml.Paths(HESTON, CALL, scheme="qe")),
    "smooth_ou": lambda: ml.smooth(ml.Paths(HESTON, CALL, scheme="ou"), laguerre=16),
    "smooth_two_hestons": lambda: ml.smooth(ml.Paths(TWO_HESTONS, ml.Call(0, ml.Basket([1, -1])))),
    "smooth_basket": lambda: ml.smooth(ml.Paths(THREE, ml.Call(100, BASKET)), "equal"),
    "smooth_asian": lambda: ml.smooth(
        ml.Paths(ONE, ml.Digital(100, on=ml.Average()), 1, scheme="exact")
    ),
    "smooth_lookback": lambda: ml.smooth(ml.Paths(ONE, ml.Lookback())),
    "density": lambda: ml.smooth(ml.Paths(ONE, ml.Density([90, 100]))),
    "joint_density": lambda: ml.smooth(ml.Paths(THREE, ml.Density([100, 90, 110]))),
    "gamma": lambda: ml.sensitivity(ml.Paths(ONE, CALL), "spot", 2),
    "best_of_gamma": lambda: ml.sensitivity(
        ml.Paths(THREE, ml.Call(110, ml.Max())), "spot", 2, asset=0
    ),
    "vega": lambda: ml.sensitivity(ml.Paths(THREE, ml.Call(100, BASKET)), "vol", asset=1),
    "heston_greek": lambda: ml.sensitivity(ml.Paths(HESTON, ml.Digital(100), steps=2), "v0"),
    "rho": lambda: ml.sensitivity(ml.Paths(ONE, ml.Put(100, ml.Average())), "rate"),
    "drifted": lambda: ml.importance(ml.Paths(ONE, ml.Call(160))),
    "stacked": lambda: ml.stack(ml.Paths(ONE, CALL), ml.smooth(ml.Paths(ONE, ml.Digital(90)))),
    "loss": lambda: _book().exceeds(1.0),
    "smooth_loss": lambda: ml.smooth(_book().excess(1.0)),
    "levels": lambda: ml.Levels(lambda level, z: z[0] ** 2 + 2.0**-level, 1),
}  # fmt: skip
SAMPLES = [3000, 600, 200]

if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_LZMA) as archive,
    ):
        for name, problem in PROBLEMS.items():
            ml.mlmc(problem(), samples=SAMPLES, seed=1).save(path := Path(folder, f"{name}.nc"))
            archive.write(path, path.name)
