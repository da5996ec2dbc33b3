"""Derivatives of an expectation, by many parameters on the same paths.

There are three estimators. `sensitivity` chooses among them.

- Pathwise derivatives of the formulas, if the payoff is continuous.
- Weights that carry the derivative while the assets are held still, if the payoff jumps.
- Central differences of the smoothed payoff.

`Derivatives` is the problem for the first two, whose formulas come from `tangents`. The third is in
`differences`. If the user gives a `bump`, none is used; see `bumps`.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ... import _checks as check
from ..._compiler.formulas.machine import Machine
from ..._compiler.formulas.nodes import LANE, Node, given
from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Layout, Needs, Problem, check_problem, weighted_sum
from ..._core.transform import Transformed, transformed
from ..._random.stream import Stream
from ..kernels import Kernels
from ..models.curves import Surface
from ..models.heston import Heston
from ..models.timeline import MATURITY, NOW, Label
from ..path_loop import simulated, simulation
from ..payoffs.barrier import Barrier
from ..payoffs.base import Option, Payoff
from ..payoffs.options import Density
from ..payoffs.statistics import Extreme, Max, Min
from ..pricing import Priced
from ..problem import Paths
from ..smoothing.smoothed import SmoothedPaths
from . import parameters
from .bumps import ADVICE, NO_TIME, bumped
from .checks import agrees, is_finite, is_steep
from .differences import can_difference, differences, keeps_a_kink
from .tangents import Jump, Seeds, Slope, Wanted, differentiated

_BASELINE_PATHS = 256
_OUTPUT_WORK = 1.5  # of starting one derivative's states, storing it and taking its moments
_STEEP = (
    "the payoff has a slope too steep and narrow for samples to meet, and this scheme cannot hold "
    "the assets still. Leave scheme out, widen the slope, or pass bump="
)
_FAR_OUT = "the derivative is not finite on some paths far out"
_NOT_FINITE = (
    "the derivative is not finite on some paths where the price is, as where zero absorbs them or "
    "a function overflows; write the function so that it cannot, or pass bump="
)
_DISAGREES = (
    "the exact derivative by {!r} disagrees with a difference of prices on the same paths, so a "
    "function is too rough for it. Write it smoothly, or pass bump="
)


def sensitivity(
    problem: Problem,
    parameter: str | Iterable[str],
    order: int = 1,
    *,
    asset: int | str | None = None,
    bump: float | None = None,
) -> Problem:
    """The problem whose expectation is a derivative of this one's, or a vector of them.

    Delta is `sensitivity(problem, "spot")`, gamma the same with `order=2`, and
    `sensitivity(problem, ["spot", "vol"])` gives every asset's delta and vega in one run. A
    result's `labels` name them.

    The derivatives are exact, along each path. Where the payoff jumps, the assets are held still
    on its dates and a weight carries their derivative, which is unbiased but noisier. One
    derivative of a call, put or digital, and any of a smoothed problem, is a central difference of
    the smoothed payoff, whose variance is lower. A derivative through your own functions is checked
    against differences of prices, and takes another of these forms if it fails.

    Parameters
    ----------
    parameter : str or list of str
        The name of any number of the model, such as "spot", "vol", "v0", "rate" or "correlation",
        which means every pair. A `Curve` means each of its values, and the "vol" of `LocalVol` a
        parallel shift. "time" is today's date, in years, with all other dates fixed, as for theta.
        "maturity" moves the maturity, and a date that falls on it.
    order : 1 or 2
        With 2, each parameter's own second derivative.
    asset : int or str, optional
        Which asset's parameter, by name or counting from 0; by default every asset's. For an
        `SDE` and "x0" alone, by default the first component.
    bump : float, optional
        Take a central difference of this absolute size instead, on shared normals. That works
        where an exact derivative is refused or noisy, on transformed and nested problems too, and
        for most named numbers: also a "strike", a barrier's "level", the "intensity" of
        jumps, or a keyword of a `functools.partial`. The error bar is that of the difference,
        which is off the derivative by O(bump²). Where the payoff jumps, a smaller bump is noisier.
    """
    check_problem(problem)
    order = check.integer("order", order, at_least=1, at_most=2)
    if bump is not None:
        size = check.number("bump", bump, above=0)
        return transformed(problem, lambda inner: bumped(inner, parameter, order, asset, size))
    return transformed(problem, lambda inner: _derivative(inner, parameter, order, asset))


def _derivative(
    problem: Problem, parameter: Iterable[str], order: int, asset: int | str | None
) -> Problem:
    paths = problem.inner if isinstance(problem, SmoothedPaths) else problem
    if not isinstance(paths, Paths):
        raise ValueError(
            f"problem={problem!r} has no exact sensitivities; pass Paths, and order=2 for a second "
            "derivative, or pass bump= for a central difference"
        )
    labels, single = parameters.chosen(paths.model, ("time", "maturity"), parameter, asset)
    has_surface = isinstance(getattr(paths.model, "vol", None), Surface)
    spiky = order == 2 and (has_surface or keeps_a_kink(paths))
    if not spiky and can_difference(paths, labels):
        needs_smoothing = problem is not paths or isinstance(paths.payoff, Density)
        if not needs_smoothing and not _smooths_well(paths, labels, order):
            with suppress(_Refused):
                exact = _checked(paths, tuple(labels), order, single)
                if not exact.objection:
                    return exact
        return differences(problem, labels, order, single)
    try:
        exact = _checked(paths, tuple(labels), order, single)
    except _Refused as refusal:
        remedy = NO_TIME if NOW in labels else "For a central difference, pass bump="
        raise ValueError(f"{refusal}. {remedy}") from None
    if exact.objection == _NOT_FINITE:
        raise ValueError(_NOT_FINITE)
    return exact


def _smooths_well(paths: Paths, labels: list[Label], order: int) -> bool:
    """True if differences beat exact derivatives: only one is needed, and it has no spikes."""
    payoff, model = paths.payoff, paths.model
    if len(labels) > 1 or not isinstance(payoff, Option) or isinstance(payoff.on, Extreme):
        return False
    if order == 2 and isinstance(payoff.on, Max | Min) and model.assets > 1:
        return False
    # Where a variance reaches zero, its steps jump as its parameters move.
    jumps = isinstance(model, Heston) and model.violates_feller(paths.maturity)
    return not jumps or order == 2 or labels[0].name in ("spot", "rate", "dividend", "rho")


def _checked(paths: Paths, labels: tuple[Label, ...], order: int, single: bool) -> "Derivatives":
    """Pathwise derivatives, or weighted ones if only those pass the checks of user's functions."""
    exact = exact_derivatives(paths, labels, order, single)
    if not paths.functions or not (objection := _objection(exact)):
        return exact
    with suppress(_Refused):
        if not _objection(weighted := exact_derivatives(paths, labels, order, single, held=True)):
            return weighted
    return dataclasses.replace(exact, objection=objection)


def _objection(exact: "Derivatives") -> str | None:
    """The message of the first check in `checks` that the derivatives fail, if there is one."""
    paths = exact.inner.adapted(Needs(stable=True))
    paths = paths.replace(scheme=paths.scheme_name)
    paths = paths.starting_at(max(paths.size(0), min(max(paths.facts.stable_size, 4), 1024)))
    exact, outputs = dataclasses.replace(exact, inner=paths), math.prod(paths.shape)
    own = paths.functions[len(paths.model.functions) :]
    order = exact.order
    degrees = [degree for degree in range(1, order + 1) if not exact.is_weighted(degree)]
    with np.errstate(all="ignore"):
        if any(is_steep(function, paths, degree) for function in own for degree in degrees):
            return _STEEP
        if not is_finite(exact, paths, far=True):
            return _FAR_OUT if is_finite(exact, paths, far=False) else _NOT_FINITE
        for k in {0, len(exact.by) - 1}:
            rows, label = slice(k * outputs, (k + 1) * outputs), exact.by[k]
            if parameters.is_plain(paths, label) and not agrees(exact, rows, paths, label, order):
                return _DISAGREES.format(label.name)
    return None


class _Refused(ValueError):
    """The problem has no exact derivative of this kind. The message says why."""


class _NoShift(_Refused):
    """The scheme cannot hold the assets still."""


def exact_derivatives(
    paths: Paths, labels: tuple[Label, ...], order: int, single: bool, held: bool = False
) -> "Derivatives":
    """`Derivatives`, under another scheme if the default one cannot hold the assets still."""
    if order == 2 and isinstance(paths.payoff, Barrier):
        paths = paths.replace(payoff=paths.payoff.twice_differentiable())
    try:
        return Derivatives(paths, labels, order, single, held=held)
    except _NoShift:
        schemes = [] if paths.scheme else paths.model.schemes
        for name in schemes:
            try:
                other = paths.replace(scheme=name)
            except ValueError:  # the scheme does not apply to this problem
                continue
            if other.discretised.own_noises:
                return Derivatives(other, labels, order, single, pinned=True, held=held)
        raise


@dataclass(frozen=True)
class Derivatives(Transformed):
    """Exact derivatives of each output `by` some parameters. The outputs go label by label."""

    inner: Paths
    by: tuple[Label, ...]
    order: int
    single: bool = dataclasses.field(repr=False)
    """True if one number of the model was asked for, so the outputs keep their shape."""
    pinned: bool = dataclasses.field(default=False, repr=False)
    """True if the scheme was not the user's choice, but was taken to hold the assets still."""
    held: bool = dataclasses.field(default=False, repr=False)
    """True if the assets are held still even if the payoff has no jump."""
    objection: str | None = dataclasses.field(default=None, repr=False)
    """The message of the check that these derivatives failed, if they failed one."""
    tag = "Derivatives"

    def __post_init__(self) -> None:
        _ = self._kernels  # raises `_Refused` if there is no exact derivative

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape if self.single else (len(self.by) * math.prod(self.inner.shape),)

    @functools.cached_property
    def facts(self) -> Facts:
        inner = self.inner.facts
        # If the run ever meets a sample that is not finite, the driver reports that by itself.
        objection = None if self.objection == _FAR_OUT else self.objection
        varies = any(x.varies & LANE for x in self._kernels[0][1].machine.outputs)
        return inner.but(
            labels=None if self.single else parameters.names(self.inner.model, self.inner, self.by),
            advice=ADVICE,
            has_kink=True,
            flaw=lambda: inner.flaw or objection,
            is_random=varies and (inner.is_random or not self.inner.discretised.random),
        )

    def is_weighted(self, degree: int) -> bool:
        """True if a weight carries the first or the second derivative, as `degree` says."""
        keys = (key for key in self._kernels[0][1].machine.start if isinstance(key, Slope))
        return any(key.of == "weight" and key.degree == degree for key in keys)

    def for_quadrature(self) -> Problem:
        smoothed = self.single and self.as_differences()
        return smoothed.for_quadrature() if smoothed else super().for_quadrature()

    def cost(self, level: int, depth: int) -> float:
        more_outputs = math.prod(self.shape) - math.prod(self.inner.shape)
        stepping = sum(self.inner.stepping_work(level, depth, k) for _, k in self._kernels)
        return self.inner.drawing_work(level) + _OUTPUT_WORK * more_outputs + stepping

    def layout(self, level: int) -> Layout:
        return Layout(self.inner.lanes(level, self._kernels[0][1].machine), self.dimension(level))

    def adapted(self, needs: Needs) -> Problem:
        # Functions that are left in Python have no derivatives.
        return self if needs.in_python else super().adapted(needs)

    def as_differences(self) -> Problem | None:
        """These derivatives as differences of the smoothed payoff, if that is possible."""
        paths = self.inner.replace(scheme=None) if self.pinned else self.inner
        possible = can_difference(paths, self.by)
        return differences(paths, self.by, self.order, self.single) if possible else None

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        grids = self.inner.grids(level, depth)
        parts = [(w, simulation(kernels, grids, stream, scratch)) for w, kernels in self._kernels]
        return weighted_sum(stream, parts)

    @functools.cached_property
    def _kernels(self) -> list[tuple[float, Kernels]]:
        def make() -> list[tuple[float, Kernels]]:
            return [(p.weight, Kernels(self._machine(p))) for p in self.inner.differentiable]

        return self.inner.once(("derivatives", self.by, self.order, self.held), make)

    def _machine(self, priced: Priced) -> Machine:
        machine = self._paid(priced)
        seeds = Seeds(self.by, self.inner.timeline, machine.mixing)
        self._check_labels(priced, seeds)
        wanted = [(output, label) for label in self.by for output in range(len(machine.outputs))]
        for degree in range(1, self.order + 1):
            machine = self._differentiated(machine, priced, seeds, wanted, degree)
            wanted = [(k, label) for k, (_, label) in enumerate(wanted)]
        return machine

    def _paid(self, priced: Priced) -> Machine:
        """The machine whose outputs are the discounted payments, with a user's payoff traced."""
        paths = self.inner
        if isinstance(paths.payoff, Density):
            raise _Refused(
                f"payoff={paths.payoff!r} only has sensitivities to plain numbers of the model"
            )
        for function in (functions := paths.functions):
            if function is functions[-1] and not isinstance(paths.payoff, Payoff):
                function.check(None, paths.visited)
            if not function.flat:
                raise _Refused(
                    f"{function.name} cannot be compiled, so it has no exact derivatives; write it "
                    "with arithmetic, branches, math and NumPy"
                )
        if isinstance(paths.payoff, Payoff):
            return priced.scheme.machine
        return priced.giving([priced.discount * x for x in functions[-1].on(priced.underlying)])

    def _check_labels(self, priced: Priced, seeds: Seeds) -> None:
        for label in self.by:
            reason = None
            if label.name in priced.scheme.hidden:
                reason = f"scheme={self.inner.scheme_name!r} is not smooth in it there; try another"
                if self.inner.model.jumps and label in (NOW, MATURITY):
                    reason = "the number of jumps changes with it"
            elif label.name == "correlation" and not seeds.regular:
                reason = "the matrix is singular, so it cannot move both ways"
            elif self.order == 2 and (
                (label.name == "correlation" and label.point) or label in (NOW, MATURITY)
            ):
                reason = "it only has a first derivative; pass order=1"
            if reason:
                raise _Refused(f"parameter={label.name!r} cannot be used: {reason}")

    def _differentiated(
        self, machine: Machine, priced: Priced, seeds: Seeds, wanted: Wanted, degree: int
    ) -> Machine:
        """Differentiate once: along each path if possible, and otherwise with weights."""
        try:
            if not self.held:
                return differentiated(machine, seeds, wanted, degree)
        except Jump as jump:
            if jump.in_step:
                raise self._refusal(jump) from None
        own_noises, name = priced.scheme.own_noises, self.inner.scheme_name
        if not own_noises or not seeds.regular:
            what = "payoff" if degree == 1 else "derivative of the payoff"
            raise _NoShift(
                f"the {what} jumps, which needs each asset to "
                f"have a noise of its own that always moves it, and under scheme={name!r} this "
                'model\'s do not. Those of GBM with "exact", Heston with "qe", LocalVol with '
                '"log_euler" and a one-dimensional SDE with "euler" do, unless a volatility is '
                "zero or a correlation ±1, or there are boundaries"
            )
        try:
            return differentiated(
                machine, seeds, wanted, degree, own_noises, self._baselines(machine)
            )
        except Jump as jump:
            raise self._refusal(jump) from None

    def _refusal(self, jump: Jump) -> _Refused:
        label = jump.label
        what = f"parameter={label.name!r}" if isinstance(label, Label) else "a payoff that jumps"
        if jump.in_step:
            return _Refused(
                f"{what} has no unbiased derivative of this order: it takes the derivative of "
                "something that jumps between dates, such as a branch in a coefficient, the slope "
                "of a Surface, a variance that is cut off at zero, a running extreme, or a "
                "boundary that absorbs"
            )
        return _Refused(
            f"{what} has no unbiased derivative of this order: the payoff jumps with something "
            "that it moves other than the assets on dates to come, such as the spot on a date 0 "
            "or an average over all time. Write a starting level as a number, and use dates"
        )

    def _baselines(self, machine: Machine) -> list[Node]:
        """Rough means of the machine's outputs."""
        paths = self.inner
        grid = paths.grid_of(min(paths.facts.stable_size, 1024))
        shape = grid.dimension(machine.factors), _BASELINE_PATHS
        outputs = simulated(Kernels(machine), np.random.default_rng(0).standard_normal(shape), grid)
        means = np.nan_to_num(outputs.mean(axis=1), posinf=0, neginf=0)
        return [given(row) for row in means.reshape(len(machine.outputs), -1)]
