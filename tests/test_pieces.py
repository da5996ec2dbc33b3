"""`condition` on payoffs with many kinks and jumps, along one direction that lifts every price."""

import numpy as np
import pytest
from helpers import assert_agrees
from scipy.special import ndtr
from scipy.stats import multivariate_normal, norm

import mlpaper as ml

DATES = np.array([0.2, 0.5, 0.6, 1.0])
MODELS = {
    "equal vols": ml.GBM([100] * 3, 0.3, 0.03, correlation=0.5),
    "opposed": ml.GBM([100, 90, 110], [ml.Curve([0.3, 9], [0.6, 0.1]), 0.2, 0.9], correlation=-0.4),
    "Heston": ml.Heston([100] * 3, 0.04, 2, 0.05, [0.2, 0.3, 0.9], -0.6, 0.02, correlation=0.3),
}


def phoenix(s):
    flows, missed = [0.0] * len(s), 0
    for k in range(len(s)):
        worst = min(s[k]) / 100
        if worst >= 0.8:
            flows[k], missed = 2.0 * (missed + 1), 0
        else:
            missed += 1
        if worst >= 1.02 - 0.02 * k or k == len(s) - 1:
            flows[k] += 100 * worst if s.min() < 70 and worst < 1 else 100
            return flows


CONTRACTS = {
    "phoenix": phoenix,
    "capped best": lambda s: np.clip(s[-1].max() - 100, 0, 25),
    "floor among prices": lambda s: max(105, s[1, 0], 1.1 * s[-1, 1]) - min(s[2].min(), 95),
    "basket barrier": lambda s: max(s[-1].mean() - 100, 0) if s.mean(axis=1).min() > 90 else 3,
    "range accrual": lambda s: np.sum((s[:, 0] > 90) & (s[:, 1] < 115)) * (s[-1, 2] > 95),
    "either": lambda s: s[-1, 0] if s[0, 0] > 105 or not s[1].max() > 100 else -1.0,
    "cliquet": lambda s: np.clip(s[1:, 0] / s[:-1, 0] - 1, 0, 0.1).sum(),
    "outperformance": lambda s: (s[1, 0] > s[-1, 1]) * 2.5 * (s[2, 2] - 100),
    "a tie": lambda s: 7.0 * (min(s[1, 0] / 100, 1.0) >= 1.0) + max(s[-1, 1] - 100, 0),
    "a tie of s/s": lambda s: 1.0 * ((s[:, 0] / s[0, 0]).min() >= 1) - (s[3, 0] > 99),
    "a tie of ranks": lambda s: np.sum(s[:, 0] / s[0, 0] >= s[:, 1] / s[0, 1]),
    "forward start": lambda s: ((s / s[0]).min() >= 0.8) - 2.0 * ((s / s[0]).max() > 0.9),
    "smooth parts": lambda s: np.log(s[-1, 0]) ** 2 * (s[1].min() > 85) + abs(s[2, 1] - 100),
}


def _along_y(conditioned, level):
    """The unit vector of y among the level's normals."""
    paths, (drifts, _) = conditioned.inner, conditioned._direction()
    grid, mixing = paths.grid(level), paths.discretised.machine.mixing
    moves = np.repeat(drifts, grid.counts, axis=0) * np.sqrt(grid.shares * paths.maturity)[:, None]
    moves[:, : len(mixing)] = np.linalg.solve(mixing, moves[:, : len(mixing)].T).T
    return moves.ravel()


def _assert_integrates_the_payoff(problem):
    """Both the payoff and its conditional mean must have the same mean along y, on each grid."""
    conditioned, y = ml.condition(problem), np.linspace(-9, 9, 20_001)
    unit, weights = _along_y(conditioned, 1), norm.pdf(y) * (y[1] - y[0])
    assert np.linalg.norm(unit) == pytest.approx(1)
    for rest in np.random.default_rng(1).standard_normal((4, len(unit))):
        normals = (rest - unit * (unit @ rest))[:, None] + unit[:, None] * y
        plain, ours = (p.evaluate(1, normals, 2) for p in (conditioned.inner, conditioned))
        # The rule errs by at most the weighted variation of what it integrates.
        slack = (np.abs(np.diff(plain)) + np.abs(np.diff(ours))) @ weights[1:] + 1e-9
        assert ((np.abs((ours - plain) @ weights) - slack).max()) <= 0
    return ours


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", CONTRACTS)
def test_a_contract_is_integrated_along_y(name, model):
    ours = _assert_integrates_the_payoff(
        ml.Paths(MODELS[model], ml.Contract(CONTRACTS[name], DATES))
    )
    if not name.startswith(("a tie", "smooth")):
        assert np.ptp(ours, axis=2).max() < 1e-6  # nothing is left of y


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("on", [ml.Max(), ml.Min()])
@pytest.mark.parametrize("kind", [ml.Call, ml.Put, ml.Digital])
def test_the_best_or_worst_of_several_at_several_strikes(kind, on, model):
    _assert_integrates_the_payoff(ml.Paths(MODELS[model], kind([-5, 0, 80, 120], on=on)))


def _random_flow(rng, s, depth):
    """A random formula. It draws the same numbers whichever way its comparisons go."""
    if not depth:
        price = s[rng.integers(len(s)), rng.integers(3)] * rng.choice([1, 0.9, 1.2])
        return price if rng.random() < 0.7 else float(rng.choice([0, 90, 100, 110]))
    a, b, c = (_random_flow(rng, s, rng.integers(depth)) for _ in range(3))
    return [
        *(np.maximum(a, b), np.minimum(a, b), a + b, a - 0.5 * b, (a > 100) * b),
        *(np.where(a >= 100, b, c), np.where((a < 110) & (b > c), a, 1.0)),
    ][rng.integers(7)]


class _Choices:
    """A function that draws from NumPy's generators is not compiled, so these replay a list."""

    def __init__(self, uniforms):
        self._left = iter(uniforms)

    def random(self):
        return next(self._left)

    def integers(self, count):
        return int(count * self.random())

    def choice(self, options):
        return options[self.integers(len(options))]


@pytest.mark.parametrize("seed", range(40))
def test_a_random_contract_is_integrated_along_y(seed):
    uniforms = np.random.default_rng(seed).random(999).tolist()

    def flows(s):
        return _random_flow(_Choices(uniforms), s, 3) + max(s[-1].min() - 90, 0)

    _assert_integrates_the_payoff(ml.Paths(MODELS["opposed"], ml.Contract(flows, DATES)))


def test_a_large_formula_is_compiled_only_for_a_long_run():
    accrual = ml.Contract(
        lambda s: np.mean(s * ((s > 90) & (s < 115))) / 100, np.arange(1, 61) / 60
    )
    problem = ml.Paths(ml.GBM(100, 0.3), accrual)
    assert "condition" not in ml.plan(problem, 1e-3, seed=1).call
    assert any("condition" in call for call in ml.plan(problem, 1e-5, seed=1).alternatives)


def test_memory_coupons_take_work_for_each_pair_of_dates():
    short, long = (
        ml.condition(ml.Paths(MODELS["equal vols"], ml.Contract(phoenix, np.arange(1, n + 1) / 4)))
        for n in (6, 12)
    )
    assert long.kernels.instructions < 4 * short.kernels.instructions


def test_an_autocall_agrees_with_the_multivariate_normal_law():
    """It pays k on the first date k on which the asset is above 105."""
    vol, rate = 0.3, 0.02
    first_above = ml.Contract(lambda s: next((k + 1 for k in range(4) if s[k] > 105), 0), DATES)
    levels = np.log(1.05) - (rate - vol**2 / 2) * DATES
    covariance = vol**2 * np.minimum.outer(DATES, DATES)
    laws = [multivariate_normal(cov=covariance[:k, :k], seed=1) for k in range(1, 5)]
    below = [1, *(law.cdf(levels[: law.dim]) for law in laws)]
    result = ml.estimate(ml.Paths(ml.GBM(100, vol, rate), first_above), 2e-4, seed=1)
    assert "condition" in result.call
    assert_agrees(result, np.exp(-rate) * np.arange(1, 5) @ -np.diff(below))


def test_a_remote_tail_keeps_its_digits():
    """With one asset and one date nothing is left to sample."""
    between = ml.Contract(lambda s: 1.0 * (600 < s[0] < 700), [1])
    value = ml.condition(ml.Paths(ml.GBM(100, 0.2), between)).evaluate(0, np.zeros((1, 1)))
    low, high = (np.log([6, 7]) + 0.02) / 0.2
    assert value.item() == pytest.approx(ndtr(-low) - ndtr(-high), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("model", "flows", "dates", "reason"),
    [
        (MODELS["opposed"], lambda s: np.log(s).sum() ** 2, DATES, "none of its kinks"),
        (ml.GBM([100] * 3, 0.2, correlation=1), phoenix, DATES, "move as one"),
        (ml.LocalVol([100] * 3), phoenix, DATES, "not lognormal"),
        (MODELS["opposed"], lambda s: np.sum(s > 90), np.arange(1, 200) / 200, "over 400 pieces"),
    ],
)
def test_a_refusal_gives_its_reason(model, flows, dates, reason):
    with pytest.raises(ValueError, match=reason):
        ml.condition(ml.Paths(model, ml.Contract(flows, dates)))
