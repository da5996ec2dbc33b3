"""A user's solver, each call of which is expensive."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NoReturn

from .. import _checks as check
from .._core.facts import Facts
from .._core.problem import Problem
from .._core.saving.recipe import Recipe
from .._core.saving.record import Record
from .._limits import MOST_LEVELS
from .inputs import Inputs, listed

# Where no order is declared, the bias is fitted by one term of each of these.
_FAST_ORDER, _SLOW_ORDER = 2.0, 0.5
_TOO_EXPENSIVE = (
    "a Simulator's samples are too expensive for {what}; pass it as it is to mlmc, mlqmc, estimate "
    "or diagnose, or write it as Levels if it is cheap"
)


@dataclass(frozen=True)
class Simulator(Problem):
    """The mean output of a black box that solves one sample at a time, such as a PDE solver.

    A run starts with ten samples on each of three levels. It keeps every output, for `variance`
    and `cdf`.

    Parameters
    ----------
    function : function
        `function(level, x)` returns a number, or an array of the same shape on every level.
        Level 0 is the coarsest. All that is random must come from `x`, which neighbouring levels
        share.
    inputs : SciPy distributions, or a function of the level that returns them
        `x` is arranged like them: a number for one, an array for a list, a dict for a dict. A
        distribution with array parameters, or a multivariate normal, gives an array. A finer level
        may add inputs, or enlarge arrays. Put the most important first.
    work : function of the level, or list, optional
        The cost of one call, in any unit. By default calls are timed, and costs are in seconds.
        A list fixes the number of levels, as `fidelities` does.
    fidelities : list, optional
        A fixed ladder, cheapest first. Its entries are passed in place of the level. The answer is
        the mean of the last, and bias beyond that is not estimated.
    refinement, order : number
        The bias falls by `refinement` to the power `order` from one level to the next. By default
        any order from ½ to 2 is allowed for; declaring it can save a level. With `fidelities`, it
        says that they are ever finer grids, and not just different models.
    timeout : float, optional
        A call that takes more seconds has failed. Calls then run in another process.
    skip_failures : bool
        Whether to leave out a sample that raises, times out or is not finite, which may bias the
        answer. By default it stops the run with `SimulatorError`.
    verify : bool
        Whether a resumed run repeats a few calls, to see that the function is still the same, and
        whether a few of the workers' calls are repeated in this process. Pass False to vouch for
        the function yourself.
    """

    function: Callable[..., object]
    inputs: object
    work: Callable[..., float] | Sequence[float] | None = None
    _: KW_ONLY
    fidelities: Sequence[object] | None = None
    refinement: Any = 2  # a float, although `Problem` declares an int
    order: float | None = None
    timeout: float | None = None
    skip_failures: bool = False
    verify: bool = True
    record: Record = field(init=False, repr=False, compare=False)
    _inputs: list[Inputs] = field(init=False, repr=False, compare=False)
    _seconds: dict[int, float | None] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check.instance("function", self.function, Callable, "a function of a level and its inputs")
        for name in "order", "timeout":
            if getattr(self, name) is not None:
                check.assign(self, **{name: check.number(name, getattr(self, name), above=0)})
        if check.is_collection(self.inputs) and not hasattr(self.inputs, "items"):
            check.assign(self, inputs=listed(self.inputs))  # a generator can be read only once
        check.assign(
            self,
            refinement=check.number("refinement", self.refinement, above=1),
            skip_failures=check.flag("skip_failures", self.skip_failures),
            verify=check.flag("verify", self.verify),
        )
        self._check_ladder()
        self._start(Record())
        self.inputs_of(0)
        if callable(self.work):
            self.cost(0, 1)

    def _check_ladder(self) -> None:
        for name, what in ("work", "a function of the level, or "), ("fidelities", ""):
            given = getattr(self, name)
            if given is None or (name == "work" and callable(given)):
                continue
            is_list = check.is_collection(given) and not isinstance(given, dict | set)
            if not is_list or not 0 < len(entries := tuple(given)) <= MOST_LEVELS:
                raise (ValueError if is_list else TypeError)(
                    f"{name}={given!r} cannot be used here; pass {what}a list with an entry for "
                    f"each of 1 to {MOST_LEVELS} levels, cheapest first"
                )
            check.assign(self, **{name: entries})
        if isinstance(self.work, tuple):
            work = check.numbers("work", self.work, above=0)
            check.assign(self, work=work, fidelities=self.fidelities or range(len(self.work)))
            if len(self.fidelities or ()) != len(self.work):
                raise ValueError(
                    f"work={work!r} does not fit fidelities={self.fidelities!r}; pass one cost for "
                    "each"
                )

    def _start(self, record: Record) -> None:
        check.assign(self, record=record, _inputs=[])
        self.read_timings()

    def recorded_in(self, record: Record) -> "Simulator":
        """A copy for one run, which learns its shape and its timings from `record`."""
        twin = copy.copy(self)
        twin._start(record)
        return twin

    @property
    def shape(self) -> tuple[int, ...]:
        return self.record.shape or ()

    @property
    def facts(self) -> Facts:
        """Some of these change as the record grows, so they are not kept."""
        return Facts(
            weak_order=self.order or _FAST_ORDER,
            least_order=self.order / 2 if self.order else _SLOW_ORDER,
            finest=self.finest,
            own_ladder=True,
            flaw=self._flaw,
            why_no_normals=_TOO_EXPENSIVE,
            size_name="size",
            cost_unit="seconds" if self.work is None else "units of work",
            labels=lambda: tuple(self.record.about.get("labels") or ()) or None,
        )

    def recipe(self) -> Recipe:
        """A saved run recognises a simulator by its record; see `recognition.py`."""
        return {"tag": "Simulator"}

    @property
    def finest(self) -> int | None:
        return None if self.fidelities is None else len(self.fidelities) - 1

    @property
    def converges(self) -> bool:
        """False if the levels are just different models, whose differences need not fall."""
        return self.fidelities is None or self.order is not None

    def _flaw(self) -> str | None:
        """A warning if the levels seem to be listed backwards.

        Timed costs are noisy, so the last level must then be three times as quick as another.
        """
        last = self.finest if self.work and self.finest else max(self.record.seconds, default=0)
        costs = [self._work(level) for level in range(last + 1)]
        is_timed = self.work is None
        if costs[-1] * (3 if is_timed else 1) >= max(costs) or (is_timed and max(costs) < 1e-3):
            return None
        return (
            f"the levels cost {', '.join(f'{cost:.2g}' for cost in costs)} {self.facts.cost_unit}, "
            "so the last is not the most expensive, yet the answer is its mean. List the cheapest "
            "model first and the best last"
        )

    def fidelity(self, level: int) -> object:
        """What the user's functions are given for this level."""
        return level if self.fidelities is None else self.fidelities[level]

    def inputs_of(self, level: int) -> Inputs:
        known = self._inputs
        # A family of distributions, such as `stats.norm`, can be called too.
        if not callable(self.inputs) or hasattr(self.inputs, "ppf"):
            known[:] = known or [Inputs(self.inputs, None)]
            return known[0]
        while len(known) <= level:
            fidelity, below = self.fidelity(len(known)), known[-1] if known else None
            known.append(Inputs(self.inputs(fidelity), below, f"inputs({fidelity!r})"))
        return known[level]

    def size(self, level: int) -> int:
        return self.refinement**level

    def dimension(self, level: int) -> int:
        return self.inputs_of(level).dimension

    def cost(self, level: int, depth: int) -> float:
        return sum(self._work(level - side) for side in range(depth))

    def _work(self, level: int) -> float:
        if self.work is None:
            return self.seconds(level)
        if callable(self.work):
            fidelity = self.fidelity(level)
            return check.number(f"work({fidelity!r})", self.work(fidelity), above=0)
        return self.work[level]

    def seconds(self, level: int) -> float:
        """The time of one call as it was last measured, or else a guess from the levels below."""
        if (timed := self._seconds.get(level)) is not None:
            return timed
        if level == 0:
            return 1e-6
        if self.work is not None:
            growth = self._work(level) / self._work(level - 1)
        else:
            growth = self.seconds(level - 1) / self.seconds(level - 2) if level > 1 else 0
        return self.seconds(level - 1) * max(growth, self.refinement)

    def read_timings(self) -> None:
        levels = range(max(self.record.seconds, default=-1) + 1)
        check.assign(self, _seconds={level: self.record.usual_seconds(level) for level in levels})

    def starting_at(self, size: int) -> NoReturn:
        raise ValueError(
            "a Simulator has no steps to choose for mc or qmc; for one level alone pass "
            "fidelities=[level] to it, and call mlmc or mlqmc"
        )

    def block_function(self, *_: object) -> NoReturn:
        raise ValueError(_TOO_EXPENSIVE.format(what="given normals"))
