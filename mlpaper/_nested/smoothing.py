"""Preintegration of nested problems (Xu and Wang), over one combination of the outer normals.

Write the outer normals as y·d plus a part orthogonal to the unit vector d. With all else fixed, the
payoff is integrated over y, piece by piece between the points where the loss crosses the threshold.
This removes the payoff's kink or jump, so the differences between levels fall faster.
"""

import ctypes
import functools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._compiler.callback import Callback, array_at, raise_callback_error
from .._compiler.memory import Scratch
from .._compiler.simd import WIDTH
from .._core.facts import Facts
from .._core.problem import BlockFunction, at_most_two
from .._core.transform import Transformed
from .._methods.preintegration import line
from .._methods.preintegration.direction import (
    given_direction,
    gradients,
    rotation,
    steepest_direction,
)
from .._methods.preintegration.integrals import PREINTEGRATE, laguerre_rule
from .._random.stream import Stream, round_up
from .book_lines import FIRST_ASSET_LOSS, KNOWN, SAMPLED_LOSS, SMOOTH_BOOK, SMOOTH_KNOWN
from .loss import Loss
from .problem import ConditionalLoss, Nested, NestedProblem, pooled

_DIRECTIONAL = 0.75  # the share of the squared gradient that one direction must hold
_FEW_INNER_SAMPLES = 128  # a loss that needs more is too expensive to evaluate repeatedly
_SMALL_BOOK = 100  # work per scenario; on a larger book, smoothed pilots outlast most plain runs


def smoothing_pays(loss: ConditionalLoss) -> bool:
    """A guess at whether smoothing saves work.

    Smoothing evaluates the loss many more times, so the loss must be cheap. If there is no inner
    noise to remove, one direction must also hold most of the gradient.
    """
    if loss.has_inner_noise:
        return loss.stable_samples <= _FEW_INNER_SAMPLES
    if loss.cost(1) > _SMALL_BOOK:
        return False
    sizes = np.linalg.svd(gradients(loss.roughly, loss.factors, np.ones(1)), compute_uv=False)
    return bool(sizes[0] ** 2 >= _DIRECTIONAL * (sizes**2).sum())


def smooth_nested(
    problem: NestedProblem, direction: str | ArrayLike | None, laguerre: int | None
) -> "SmoothedNested":
    loss, count = problem.loss, problem.loss.factors
    if isinstance(direction, str):
        check.choice("direction", direction, ["first"])
        if (
            not isinstance(loss, Loss)
            or np.abs(loss.book.model.loadings[1:, 0]).max(initial=0) > 1e-12
            or any(position.asset == 0 for position in loss.expiring)
        ):
            raise ValueError(
                'direction="first" needs a portfolio whose first asset is independent of the '
                "rest, and has no option that expires before the horizon; leave direction out"
            )
        return FirstAsset(problem, (1.0, *[0.0] * (count - 1)), laguerre)
    if direction is None:
        vector = steepest_direction(gradients(loss.roughly, count, np.ones(1)))
    else:
        names = loss.book.names if isinstance(loss, Loss) else None
        vector = given_direction(direction, count, names)
    kind = SmoothedBook if isinstance(loss, Loss) else SmoothedSamplers
    return kind(problem, tuple(vector.tolist()), laguerre)


@dataclass(frozen=True)
class SmoothedNested(Transformed):
    """A nested problem, integrated along `direction`. `laguerre` is as in `smooth`."""

    inner: NestedProblem
    direction: tuple[float, ...]
    laguerre: int | None

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts.but(has_kink=False)

    def for_quadrature(self) -> "SmoothedNested":
        raise ValueError(
            "a nested problem is too rough in its inner samples for sparse grids; use mlmc"
        )

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        outer, inner = np.split(normals, [len(self.direction)])
        return np.vstack([np.einsum("ij,jk->ik", rotation(np.array(self.direction)), outer), inner])

    def _evaluations(self) -> int:
        """How often the loss is evaluated for one root search."""
        return (19 if self.inner.payoff.profile.slope else 5) + 4 * math.prod(self.shape)

    def _integrator(
        self, address: int, context: np.ndarray, stream: Stream, scratch: Scratch
    ) -> tuple[object, ...]:
        """The leading arguments of `SMOOTH_BOOK` and `SMOOTH_KNOWN`, for the loss at `address`."""
        payoff, thorough = self.inner.payoff, bool(self.inner.payoff.profile.slope)
        care = {"thorough": thorough, "matched": False, "identifies": stream.identifies}
        lines = scratch.record(line.LAYOUT, line=address, context=context.ctypes.data, **care)
        return context, lines, PREINTEGRATE.address, payoff.parameters, laguerre_rule(self.laguerre)

    def _integrate(
        self, integrator: tuple[object, ...], known: np.ndarray | float, own: np.ndarray
    ) -> np.ndarray:
        """The smoothed payoffs, given each sample's `known` part of the loss and its `own` y."""
        given = np.zeros((2, round_up(len(own), WIDTH)))
        given[0, : len(own)], given[1, : len(own)] = known, own
        out = np.empty((math.prod(self.shape), given.shape[1]))
        SMOOTH_KNOWN.run(*integrator, given, out)
        return out[:, : len(own)]


@dataclass(frozen=True)
class SmoothedBook(SmoothedNested):
    """The sampled loss, with its inner samples held fixed, along any direction."""

    tag = "SmoothedBook"

    def cost(self, level: int, depth: int) -> float:
        loss = cast(Loss, self.inner.loss)
        replay = loss.revaluation_cost(self.size(level))
        return self.inner.cost(level, depth) + depth * (self._evaluations() * replay + 30)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        loss = cast(Loss, self.inner.loss)
        book = loss.record(self.size(level), stream, scratch, self.direction)
        integrator = self._integrator(SAMPLED_LOSS.address, book, stream, scratch)
        rows = 3 if at_most_two(depth) == 2 and loss.antithetic else depth
        out = scratch.take((rows, math.prod(self.shape), stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            SMOOTH_BOOK.run(*integrator, out)
            if rows == 3:
                out[1, :, :samples] = out[1:, :, :samples].mean(axis=0)
            return out[:depth]

        return evaluate


@dataclass(frozen=True)
class FirstAsset(SmoothedNested):
    """Section 4.1 of Xu and Wang: the first asset by Black–Scholes, and the rest by sampling."""

    tag = "FirstAsset"

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth) + (2 * depth - 1) * 4 * self._evaluations()

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        loss = cast(Loss, self.inner.loss)
        model, size = loss.book.model, self.size(level)
        vol, carry = model.each("vol")[0], model.rate - model.each("dividend")[0]
        held = [p for p in loss.book.positions if p.asset == 0]
        table = []
        for p, own_vol in loss.book.with_vols(p for p in held if p.side):
            left = p.maturity - loss.horizon
            spread, units = max(own_vol * left**0.5, 1e-12), p.units * math.exp(-model.rate * left)
            table.append((p.side, math.exp(carry * left), p.strike, spread, units))
        context = scratch.record(
            KNOWN,
            median=loss.spots(np.zeros((model.assets, 1)))[0, 0],
            spread=vol * math.sqrt(loss.horizon),
            stock=sum(p.units for p in held if not p.side),
            options=len(table),
            table=np.array(table, float),
        )
        integrator = self._integrator(FIRST_ASSET_LOSS.address, context, stream, scratch)
        values = loss.half_values(size, stream, scratch)

        def outputs(samples: int, first: int, last: int) -> np.ndarray:
            rows = values(samples)
            return self._integrate(integrator, pooled(rows, size, first, last), rows[4])

        return self.inner.fine_and_coarse(depth, stream, scratch, outputs)


@dataclass(frozen=True)
class SmoothedSamplers(SmoothedNested):
    """A user's NumPy samplers, which the compiled root search calls back."""

    tag = "SmoothedSamplers"

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth) * (1 + 6 * depth) + 2000 * depth

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        loss = cast(Nested, self.inner.loss)
        direction, edges = np.c_[list(self.direction)], (0, self.size(level) // 2, self.size(level))

        def outputs(samples: int, first: int, last: int) -> np.ndarray:
            stream.rewind()
            outer, inner = loss.split(stream, round_up(samples, WIDTH), edges[-1])
            own, inner = (direction * outer).sum(axis=0), inner[:, edges[first] : edges[last + 1]]
            rest, scanned = outer - direction * own, dict[float, np.ndarray]()

            def along(_: int, at_y: int, out: int) -> None:
                y, start = array_at(at_y, WIDTH), context["start"][0]
                lanes = slice(start, start + WIDTH)
                # Every vector of samples is scanned at the same nodes: do the whole block at once.
                if (y == y[0]).all():
                    if y[0] not in scanned:
                        scanned[y[0]] = loss.mean(rest + direction * y[0], inner)
                    values = scanned[y[0]][lanes]
                else:
                    values = loss.mean(rest[:, lanes] + direction * y, inner[..., lanes])
                array_at(out, WIDTH)[:] = values

            callback, local = Callback(along, *[ctypes.c_int64] * 3), Scratch()
            context = local.record(KNOWN)
            integrator = self._integrator(callback.address, context, stream, local)
            values = self._integrate(integrator, 0.0, own)
            raise_callback_error()
            return values[:, :samples]

        return self.inner.fine_and_coarse(depth, stream, scratch, outputs)
