"""Problems that are no SDE: a user's function of a level."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._compiler.memory import Scratch
from ._core.evidence import Evidence
from ._core.facts import Facts
from ._core.policy import Policy, policy_for
from ._core.problem import BlockFunction, Problem, at_most_two
from ._core.sampling.moments import Moments
from ._core.sampling.sampler import Sampler
from ._core.sampling.tally import Tally
from ._core.sampling.tasks import Task
from ._limits import MOST_NORMALS_HELD
from ._random.stream import Stream

# Below this share of the squared mean, a variance from sums of squares is mostly rounding. It is
# then taken from the spread between `_BATCHES` batches.
_LOST_VARIANCE, _BATCHES = 1e-11, 64
_OWN_SAMPLES = (
    "a LevelFunction draws its own samples, so it cannot take {what}; use plain mlmc or diagnose, "
    "or write it as Levels"
)


def _ladder_facts(order: float) -> Facts:
    """What is known of a user's own levels. Their order is not taken on trust."""
    return Facts(weak_order=order, least_order=order / 2, own_ladder=True, size_name="size")


@dataclass(frozen=True)
class Levels(Problem):
    """Any ladder of approximations, from one function of a level and its normals.

    Parameters
    ----------
    function : function
        `function(level, z)`, for z of shape (normals, n), returns the level's approximation for
        each of the n samples: shape (n,), or (outputs, n). The level below is evaluated on the
        leading rows of the same z, and must be close to it. To couple levels in another way,
        return a tuple (fine, coarse) instead.
    normals : int, or function of the level
        How many normals a sample takes. Put the most important first.
    work : function of the level, optional
        The cost of one approximation, where drawing a normal is 1. By default `refinement`ˡ.
    refinement, order : number
        The bias falls by `refinement` to the power `order` from one level to the next.
    """

    function: Callable[[int, np.ndarray], ArrayLike]
    normals: int | Callable[[int], int]
    work: Callable[[int], float] | None = None
    _: KW_ONLY
    refinement: int = 2
    order: float = 1.0
    first: int = dataclasses.field(default=0, repr=False)

    def __post_init__(self) -> None:
        check.instance("function", self.function, Callable, "a function of a level and its normals")
        if self.work is not None:
            check.instance("work", self.work, Callable, "a function of the level")
        check.assign(
            self,
            refinement=check.integer("refinement", self.refinement, at_least=2),
            order=check.number("order", self.order, above=0),
        )
        _ = self.shape

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        rows = self.dimension(0)
        # Not as many samples as normals, so that a function that confuses the axes is caught.
        samples = 6 if rows == 5 else min(rows, 3) + 2
        z = np.random.default_rng(0).standard_normal((rows, samples))
        shape = np.shape(self._outputs(0, z, 1)[0])
        if shape[-1:] != z.shape[1:] or len(shape) > 2:
            raise ValueError(
                f"function={self.function!r} returned shape {shape} for normals of shape "
                f"{z.shape}; return one value for each column"
            )
        return shape[:-1]

    @functools.cached_property
    def facts(self) -> Facts:
        return _ladder_facts(self.order).but(calls_python=True)

    def size(self, level: int) -> int:
        return self.refinement ** (self.first + level)

    def dimension(self, level: int) -> int:
        count = self.normals(self.first + level) if callable(self.normals) else self.normals
        return check.integer("normals", count, at_least=1, at_most=MOST_NORMALS_HELD)

    def cost(self, level: int, depth: int) -> float:
        work = self.work or (lambda level: self.refinement**level)
        levels = range(self.first + level, self.first + level - depth, -1)
        return self.dimension(level) + sum(check.number("work", work(k), above=0) for k in levels)

    def starting_at(self, size: int) -> "Levels":
        first = round(math.log(size, self.refinement))
        if self.refinement**first != size:
            raise ValueError(f"steps={size} is no level's size; pass a power of {self.refinement}")
        return dataclasses.replace(self, first=first)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        out = scratch.take((depth, math.prod(self.shape), stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            z = stream.draw_block()[:, :samples].astype(np.float64, copy=False)
            for row, values in zip(out, self._outputs(level, z, depth), strict=True):
                row[:, :samples] = values
            return out

        return evaluate

    def _outputs(self, level: int, z: np.ndarray, depth: int) -> list[np.ndarray]:
        """The outputs of `depth` levels, from `level` down, on the normals `z`."""
        with np.errstate(all="ignore"):
            fine = self.function(self.first + level, z.copy() if depth > 1 else z)
            if isinstance(fine, tuple):
                outputs = list(fine[: at_most_two(depth)])
            else:
                coarser = range(level - 1, level - depth, -1)
                shared = ((self.first + k, z[: self.dimension(k)].copy()) for k in coarser)
                # A solver may return its work space, which the next call overwrites.
                outputs = [np.array(fine, subok=True) if depth > 1 else fine]
                outputs += [np.array(self.function(*each), subok=True) for each in shared]
        return [check.real("function", output) for output in outputs]


@dataclass(frozen=True)
class LevelFunction(Problem):
    """An existing level function in Giles' form, for `mlmc` and `diagnose`.

    `function(level, n)` returns `(sums, cost)`: the sums over n samples of Y, Y², Y³, Y⁴, P and P²,
    where P is the level's output and Y its difference from the level below; and the cost of all n.
    It draws its own random numbers, so `seed` does not repeat a run, and it runs on one thread.
    """

    function: Callable[[int, int], tuple[ArrayLike, float]]
    refinement: int = 2
    order: float = 1.0
    shape = ()

    def __post_init__(self) -> None:
        check.instance("function", self.function, Callable, "a function of a level and a count")
        check.assign(
            self,
            refinement=check.integer("refinement", self.refinement, at_least=2),
            order=check.number("order", self.order, above=0),
        )

    @functools.cached_property
    def facts(self) -> Facts:
        return _ladder_facts(self.order).but(why_no_normals=_OWN_SAMPLES)

    def size(self, level: int) -> int:
        return self.refinement**level

    def dimension(self, level: int) -> int:
        return 1

    def cost(self, level: int, depth: int) -> float:
        return self._trial(level)[1]

    def may_lose_variance(self, level: int) -> bool:
        """True if two trial samples are so alike that their sums of squares may cancel."""
        sums = self._trial(level)[0]
        means, squares = sums[[0, 4]] / 2, sums[[1, 5]] / 2
        return bool((squares - means**2 < 100 * _LOST_VARIANCE * means**2).any())

    def starting_at(self, size: int) -> NoReturn:
        raise ValueError(_OWN_SAMPLES.format(what="a single level"))

    def block_function(self, *_: object) -> NoReturn:
        raise ValueError(_OWN_SAMPLES.format(what="given normals"))

    def _trial(self, level: int) -> tuple[np.ndarray, float]:
        """The sums over two samples, and the cost of one."""
        trials = vars(self).setdefault("_trials", {})
        if level not in trials:
            sums, cost = self.sums_and_cost(level, 2)
            trials[level] = sums, check.number("the function's cost", cost, above=0) / 2
        return trials[level]

    def sums_and_cost(self, level: int, samples: int) -> tuple[np.ndarray, float]:
        """The function's six sums and its cost, checked."""
        returned = self.function(level, samples)
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if not is_pair or np.shape(returned[0]) != (6,):
            raise ValueError(
                f"function={self.function!r} returned {returned!r}; return (sums, cost), with "
                "the six sums of Y, Y², Y³, Y⁴, P and P²"
            )
        return check.real("function", returned[0]).astype(float), returned[1]


class _SumsSampler(Sampler):
    """A level function keeps its own random state, so it runs in this thread alone."""

    def _run(self, tasks: Iterable[Task], work: float) -> Iterator[tuple[Task, Tally]]:
        for task in tasks:
            if not (tally := _tally(task)).difference.is_finite:
                raise task.not_finite()
            yield task, tally


class _SumsPolicy(Policy):
    sampler = _SumsSampler

    def may_start_at(self, evidence: Evidence, level: int) -> bool:
        """No coarse level can be dropped, since the function gives only differences above 0."""
        return False


policy_for.register(LevelFunction, lambda _: _SumsPolicy())


def _tally(task: Task) -> Tally:
    """Run a task on a `LevelFunction`, and turn its sums into moments."""
    problem, level, sizes = task.job.problem, task.term.level, task.block_sizes
    assert isinstance(problem, LevelFunction)
    blocks = task.first_block + len(sizes)
    if batched := problem.may_lose_variance(level):
        parts = (np.diff(np.linspace(0, n, 1 + min(_BATCHES, n), dtype=int)) for n in sizes)
        sizes = np.concatenate([*parts]).tolist()
    sums = np.array([problem.sums_and_cost(level, n)[0] for n in sizes])
    *difference, fine, squared = sums.sum(axis=0)
    moments = []
    for column, powers in (0, difference), (4, [fine, squared, np.nan, np.nan]):
        side = _moments_from_sums(task.samples, powers)
        is_lost = batched and side.variance < _LOST_VARIANCE * side.mean**2
        moments.append(_from_batches(np.array(sizes), sums[:, column]) if is_lost else side)
    # The coarse side's variance is not among the sums, so this is the most that it can be.
    spread = sum(np.sqrt(side.table[2, 0]) for side in moments) ** 2
    coarse = [task.samples, (fine - difference[0]) / task.samples, spread, np.nan, np.nan]
    return Tally([*moments, Moments.without_extremes(np.c_[coarse])], blocks)


def _moments_from_sums(count: int, sums: Sequence[float]) -> Moments:
    """Central moments from the sums of the first four powers. Unknown sums may be NaN."""
    mean, (s1, s2, s3, s4) = sums[0] / count, sums
    m2, m3 = s2 - mean * s1, s3 - mean * (3 * s2 - 2 * mean * s1)
    m4 = s4 - mean * (4 * s3 - mean * (6 * s2 - 3 * mean * s1))
    m2 = m2 if m2 > 1e-13 * s2 else 0 * m2  # anything smaller is rounding
    # Where rounding has swamped the fourth moment, it is taken to be a normal's.
    m4 = 3 * m2 * m2 / count if m4 < 1e-13 * s4 else np.clip(m4, m2 * m2 / count, m2 * m2)
    return Moments.without_extremes(np.c_[[count, mean, m2, m3, m4]])


def _from_batches(counts: np.ndarray, sums: np.ndarray) -> Moments:
    """Moments whose variance comes from the spread between the sums of batches."""
    count = counts.sum()
    mean = sums.sum() / count
    m2 = (count - 1) * counts @ (sums / counts - mean) ** 2 / max(len(counts) - 1, 1)
    return Moments.without_extremes(np.c_[[count, mean, m2, 0, 3 * m2 * m2 / count]])
