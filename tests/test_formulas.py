"""The compiled function is the user's function."""

import bisect
import functools
import math
import types
import warnings
from dataclasses import dataclass
from math import erf

import numpy as np
import pytest
from helpers import assert_agrees, black_scholes
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import mlpaper as ml
from mlpaper._compiler.formulas import codegen as kernel
from mlpaper._compiler.formulas.derivatives import tangents
from mlpaper._compiler.formulas.functions import SCALAR
from mlpaper._compiler.formulas.nodes import ONE, ZERO, as_node, state
from mlpaper._compiler.formulas.program import flatten
from mlpaper._compiler.formulas.stage import Stage

X = np.concatenate([np.linspace(-3.1, 3.3, 57), [0, 1, -1, 2.5, 1e-9, 40, np.inf]])


def run(formulas, *rows):
    """By the kernel, for a row of values of each state."""
    places = {k: k for k in range(len(rows))}
    stage = Stage({("out", k): as_node(f) for k, f in enumerate(formulas)}, (), places)
    x = np.zeros((len(places), len(rows[0])))
    x[: len(rows)] = rows
    stage.step(0.0, 1.0, x, np.zeros((1, 1)))
    return x[[places["out", k] for k in range(len(formulas))]]


@pytest.mark.parametrize(
    "name", [n for n in SCALAR if "bitwise" not in n and n not in ("invert", "clip")]
)
def test_each_function_is_numpys_and_has_its_derivative(name):
    ufunc = getattr(np, name, None) or getattr(special, name)
    rows = [X[:-1].take(range(64), mode="wrap"), np.roll(X[:-1], 20).take(range(64), mode="wrap")][
        : ufunc.nin
    ]
    formula = as_node(ufunc(*map(state, range(ufunc.nin))))
    slope = tangents(
        [formula], lambda x: {0: ONE} if (x.op, x.detail) == ("state", 0) else {}, False
    )[0].get(0, ZERO)
    ours, slopes = run([formula, slope], *rows)
    with np.errstate(all="ignore"):
        theirs, up, down = (1.0 * ufunc(rows[0] + step, *rows[1:]) for step in (0, 1e-6, -1e-6))
        smooth = np.abs(up - 2 * theirs + down) < 1e-9 + 1e-6 * np.abs(up - down)
    smooth &= (np.abs(rows) > 1e-6).all(axis=0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(
        slopes[smooth], (up[smooth] - down[smooth]) / 2e-6, rtol=1e-5, atol=1e-6
    )


OPERATIONS = [
    np.add,
    np.subtract,
    np.multiply,
    np.maximum,
    np.less,
    lambda a, b: np.where(a > b, np.exp(-a * a), np.tanh(b)),
]


@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS), *[st.integers(0, 999)] * 2), min_size=1, max_size=60
    )
)
def test_a_kernel_small_or_large_is_its_formula_in_numpy(recipe):
    nodes, rows = [*map(state, range(3))], np.random.default_rng(1).normal(size=(3, 48))
    for operation, a, b in recipe:
        nodes.append(
            np.clip(operation(nodes[a % len(nodes)], 0.9 * nodes[b % len(nodes)] + 0.01), -9, 9)
        )
    # States are overwritten in place, all from their old values, step after step.
    updates, x = dict(enumerate(nodes[:-4:-1])), rows.copy()
    Stage(updates, (), {k: k for k in range(3)}).step(0.0, 1.0, x, np.zeros((2, 1)))
    for _ in range(2):
        rows = flatten([*updates.values()]).at(rows)
    np.testing.assert_allclose(x, rows, rtol=1e-8, atol=1e-8)


TABLE, POINTS = np.arange(12.0).reshape(3, 4) / 10, [-1.0, 0.0, 0.5, 2.0]
MATRIX, LONG = np.array([[1, 0, 2], [0, -1, 0], [0.5, 3, 0]]), np.linspace(-2, 2, 100)


@dataclass
class Smile:
    level: float

    @property
    def twice(self):
        return 2 * self.level

    def __call__(self, x):
        return self.twice + math.exp(-x * x)


def counted(t, x):
    total, seen = 0, []
    for k in range(14):
        if x[k % 3] > 0.1 * k and not x[0] < -1:
            total += 1
            last = x[1]
        elif -1 < x[2] <= 0.05 * k:
            total, last = total - 2, 0.0
        else:
            last = 1.0
        seen.append(last)
    return total + sum(seen)


def filled(t, x):
    out = np.zeros(3)
    out[1:] = x[:2] ** 2
    out[x > 0.5] = -1
    out += 1
    return float(out @ np.array([1.0, 2.0, 3.0]))


def imported(t, x):
    from math import cos

    return cos(x[0]) if isinstance(t, float) else 9


SMILE = Smile(0.1)
ENDS = {"a_min": 0, "a_max": 1} if np.__version__ < "2.1" else {"min": 0, "max": 1}
FUNCTIONS = [
    counted,
    lambda t, x: np.float64(2) * x[0] - np.float32(0.5) / (9 + x[1]) + (np.int64(1) < x[2]),
    filled,
    imported,
    lambda t, x: ((x > 0) + (x[::-1] > 1)).sum() + np.diff(x > 0).sum() + 2.0 * ((x > 0) @ (x < 1)),
    lambda t, x: np.max(x, initial=0.3) + np.clip(x, **ENDS).sum() + (x > 0).cumsum()[-1],
    lambda t, x: (
        np.where((x > 0) & ~(x > 1), x, -x).sum() + np.select([x[0] < 0, x[1] < 0], [1, 2], 3)
    ),
    lambda t, x: math.sqrt(x[0]) if x[0] > 0 else erf(x[1]) + math.log(abs(x[2]) + 1, 2),
    lambda t, x: np.interp(x, POINTS, [3, 1, 2, 0]).prod() + np.interp(x[0], LONG, LONG**2, 7, 8),
    lambda t, x: (
        TABLE[int(abs(x[0])) % 3, bisect.bisect(POINTS[1:], x[1])] + POINTS[-1 - (x[2] > 0)]
    ),
    lambda t, x: TABLE[np.digitize(x[0], [0, 1])] @ POINTS + x[np.argmax(x) - 1],
    lambda t, x: np.linalg.norm(MATRIX @ x) + x.dot(x) + np.outer(x, x).trace() + np.diag(x).mean(),
    lambda t, x: (
        max(x) - min(*x, 0) + sorted(x)[1] + np.median(x) + x.std(ddof=1) + np.cumsum(x)[1]
    ),
    lambda t, x: any(v > 1 for v in x) + 2 * all(x > -1) + np.count_nonzero(x > 0) + round(x[0], 1),
    lambda t, x: (
        np.maximum.accumulate(np.concatenate([x, [0.5]]))[-1] + np.stack([x, -x]).max(axis=0)[1]
    ),
    lambda t, x: (
        SMILE(x[0]) + functools.partial(np.minimum, np.inf)(x[1]) + 2000 * 10**-4 + 2 ** x[2]
    ),
    lambda t, x: x[x > 0].sum() + np.array([[x[0], 1], [2, x[1]]], dtype=float).T[0] @ x[:2],
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=range(len(FUNCTIONS)))
def test_what_users_write_is_compiled_and_right(function):
    with warnings.catch_warnings(action="error"):
        model = ml.SDE([0.0] * 3, lambda t, x: [function(t, x), 0, 0], lambda t, x: np.ones(3))
        problem = ml.Paths(model, lambda x: x[0], 2, scheme="euler", steps=2)
    z = np.random.default_rng(1).standard_normal((6, 300))
    x = z[:3] + np.c_[[function(0.0, np.zeros(3)), 0, 0]]
    expected = x[0] + z[3] + [function(1.0, point) for point in x.T]
    np.testing.assert_allclose(problem.evaluate(0, z)[0, 0], expected, rtol=1e-9, atol=1e-9)


def price(vol, **options):
    return ml.mlmc(
        ml.Paths(ml.LocalVol(100, vol), ml.Call(100)), **{"tol": 0.1, "seed": 1} | options
    )


def test_a_trace_that_differs_only_where_paths_go_gives_way_to_python():
    def vol(t, x):
        return 0.4 if type(x) in (float, np.float64) and x > 110 else 0.2

    with pytest.warns(
        UserWarning, match="vol cannot be compiled.* its trace gives 0.2, where Python gives 0.4"
    ):
        problem = ml.Paths(ml.LocalVol(100, vol), ml.Call(100))
    same, z = (
        problem.replace(model=ml.LocalVol(100, lambda t, x: 0.4 if x > 110 else 0.2)),
        np.ones((4, 3)),
    )
    np.testing.assert_allclose(problem.evaluate(2, z), same.evaluate(2, z))


def test_an_index_out_of_range_raises():
    vols = [0.2] * 15
    for vol in (
        (lambda t, x: vols[int(x / 10)]),
        (lambda t, x: 0.2 if np.array(vols)[int(x / 10)] > 0 else 0.3),
    ):
        with pytest.raises(IndexError, match=r"vol was called at t=.*, x=1[5-9]"):
            price(vol)


def test_a_nan_is_traced_to_its_function_and_state():
    with pytest.raises(FloatingPointError, match=r"vol gives nan at t=0\.\d+, x=[0-7]\d\."):
        price(lambda t, x: 0.05 * np.sqrt(x - 80))
    contract = ml.Contract(lambda s: np.log(s[1] - s[0] + 30), [0.5, 1])
    with pytest.raises(FloatingPointError, match=r"cash_flows gives nan at s=\["):
        ml.mlmc(ml.Paths(ml.GBM(100, 0.3), contract), 0.01, seed=1)


def test_a_rare_except_branch_is_still_taken():
    def guarded(s):
        try:
            return 0 * math.sqrt(260 - s[0]) + min(s[0], 260)
        except ValueError:
            return 260.0

    with pytest.warns(UserWarning, match="run(s)? as Python"):
        problem = ml.Paths(ml.GBM(100, 0.22), ml.Contract(guarded, [1.0]), scheme="exact")
        result = ml.mc(problem, steps=1, samples=300_000, seed=1)
    assert_agrees(result, 100 - black_scholes(ml.Call(260), 100, 0.22))


def test_an_edit_meets_no_old_kernel_and_resumes_no_old_run():
    module = types.ModuleType("my_model")
    exec(
        "HIGH = [0.2]\ndef far(x): return HIGH[0] if x > 300 else 0.2\n"
        "def vol(t, x): return far(x)",
        vars(module),
    )
    before, old = ml.LocalVol(400, module.vol), price(module.vol)
    assert price(module.vol, tol=0.05, resume=old).cost > old.cost
    module.HIGH[0] = 0.4
    with pytest.raises(ValueError, match="its functions give other values"):
        price(module.vol, resume=old)
    for model, end in (before, 480), (ml.LocalVol(400, module.vol), 560):
        assert ml.Paths(model, lambda x: x).evaluate(0, np.ones((1, 1))) == pytest.approx(end)


def test_new_values_strikes_and_dates_compile_nothing():
    def run_all(k):
        dates = np.linspace(0.1, 1, 4) ** k
        rate, level = ml.Curve([0.2 / k, 0.5, 1][-k - 1 :], [0.01, 0.02, 0.03][-k - 1 :]), 90.0 + k
        for model, payoff in (
            (
                ml.GBM([100 + k] * 2, 0.2 / k, rate, correlation=0.3 / k),
                ml.Call([level] * k, ml.Basket([1, k])),
            ),
            (
                ml.Heston(100, 0.04 * k, k, 0.05, 0.3, -0.5 / k),
                ml.Barrier(ml.Put(level), 80 + k, dates=dates[k:]),
            ),
            (
                ml.LocalVol(100, lambda t, x: 0.2 + k / x),
                ml.Contract(lambda s: max(s.mean() - level, 0), dates),
            ),
        ):
            ml.mc(ml.Paths(model, payoff), steps=4, samples=100, seed=1)

    run_all(1)
    compiled = kernel.compiled.cache_info().misses
    run_all(2)
    assert kernel.compiled.cache_info().misses == compiled


DENSE = np.random.default_rng(2).normal(0, 0.1, (20, 20))


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: DENSE[:, :18],
        lambda t, x: np.diag(np.cos(x + t)) @ DENSE[:, :18],
        lambda t, x: DENSE[:, :18] * x[:18],
    ],
)
def test_dense_matrices_run_as_loops_with_their_derivatives(diffusion):
    def drift(t, x):
        return DENSE @ np.tanh(x) + np.append(x[:3], x.reshape(1, 20) @ DENSE[:, :17]) * t

    def by_hand(x):
        for n in range(4):
            x = x + drift(n / 4, x) / 4 + diffusion(n / 4, x) @ z[n] / 2
        return x

    z, start = np.random.default_rng(1).normal(size=(4, 18)), np.linspace(-1, 1, 20)
    problem = ml.Paths(ml.SDE(start, drift, diffusion), lambda x: x, scheme="euler", steps=4)
    assert any(i.op == "product" for i in problem.model.functions[0].flat.program.instructions)
    np.testing.assert_allclose(problem.evaluate(0, z.reshape(-1, 1)).ravel(), by_hand(start))
    nudge = 1e-6 * np.eye(20)[3]
    np.testing.assert_allclose(
        ml.sensitivity(problem, "x0", asset=3).evaluate(0, z.reshape(-1, 1)).ravel(),
        (by_hand(start + nudge) - by_hand(start - nudge)) / 2e-6,
        atol=1e-8,
    )
    levels = ml.mlmc(problem, samples=[(4096, 512)], normals="dyadic", seed=1).levels
    assert (levels.correction_variance < 1e-2 * levels.variance).all()


@pytest.mark.parametrize(
    "cash_flows",
    [
        lambda s: (s[0, 0] > 150) + (s[0, 1] < 65),
        lambda s: 1.0 * (s[0, 0] > 150) + (s[0, 1] < 65 and bool(s[0, 0] > 150) is not True),
    ],
)
def test_a_contract_is_faithful_in_a_corner_of_probability_1_in_3000(cash_flows):
    with pytest.warns(UserWarning, match="cannot be compiled"):
        problem = ml.Paths(ml.GBM([100, 100], 0.2), ml.Contract(cash_flows, [1]))
    assert problem.evaluate(0, np.array([[3.0], [-3.0]])).item() == 1
