"""A portfolio's loss along a line in the outer normals, and the loops that integrate over it.

The line's coordinate y is a standard normal. See `_methods/preintegration` for the integral.
"""

import numpy as np

from .._compiler.elementary import exp
from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import Memory, Record
from .._compiler.memory import INT, array_of, at, call, layout
from .._compiler.simd import WIDTH, load, splat, store
from .._methods.preintegration import line
from .._random.stream import stream_at
from .book_kernels import (
    BOOK,
    begin_scenarios,
    black_scholes_lanes,
    correlate_scenarios,
    doubles,
    end_scenarios,
    revalue,
)


def _sampled_loss(book: Record, y: Memory, out: Memory) -> None:
    revalue(book, load(y, 0), book.first_half, book.last_half)
    store(out, 0, book.today - load(book.others, 0) - load(book.first, 0))


SAMPLED_LOSS = line.line_kernel(_sampled_loss, BOOK)


@inline
def _take_out_direction(book: Record) -> None:
    """Project the outer normals off `direction`, and keep their coordinate along it in `own`."""
    outer, direction = doubles(book.outer), doubles(book.direction)
    own = splat(0.0, outer)
    for j in range(book.assets):
        own += direction[j] * load(outer, j * WIDTH)
    for j in range(book.assets):
        store(outer, j * WIDTH, load(outer, j * WIDTH) - direction[j] * own)
    store(book.own, 0, own)


def _smooth_book(
    books: Memory, lines: Memory, preintegrate: int, terms: Memory, rule: Memory, out: Memory
) -> None:
    """The one to three rows of `out` use all inner samples, the first half and the second."""
    book, (rows, outputs, stride) = books[0], out.shape
    payoff = at(terms, 0), at(rule, 0), 1.0
    for start in range(0, stream_at(book.stream).samples, WIDTH):
        begin_scenarios(book)
        _take_out_direction(book)
        correlate_scenarios(book)
        for row in range(rows):
            book.first_half, book.last_half = row == 2, row != 1
            target = at(out, row * outputs * stride + start)
            call(preintegrate, (lines[0], *payoff, at(book.own, 0), target, outputs, stride))
        end_scenarios(book)


_INTEGRATOR = array_of(line.LAYOUT), INT, array_of(np.float64), array_of(np.float64)
SMOOTH_BOOK = Kernel(_smooth_book, array_of(BOOK), *_INTEGRATOR, array_of(np.float64, 3))

# The context of a line on which the part of the loss that does not depend on y is already `known`.
# `start` is the place of the current vector of samples in its block.
KNOWN = layout(vectors="known", floats="median spread stock", integers="start options table")


def _first_asset_loss(context: Record, y: Memory, out: Memory) -> None:
    """The table's rows: side, growth to the forward, strike, log spread, discounted quantity."""
    spot = context.median * exp(context.spread * load(y, 0))
    loss = load(context.known, 0) - context.stock * spot
    for index in range(context.options):
        option = at(doubles(context.table), 5 * index)
        side, forward, strike, spread = option[0], option[1] * spot, option[2], option[3]
        loss -= (side * option[4]) * black_scholes_lanes(side, forward, strike, spread)
    store(out, 0, loss)


FIRST_ASSET_LOSS = line.line_kernel(_first_asset_loss, KNOWN)


def _smooth_known(
    contexts: Memory,
    lines: Memory,
    preintegrate: int,
    terms: Memory,
    rule: Memory,
    given: Memory,
    out: Memory,
) -> None:
    """Rows of `given`: the known values, and each sample's own y."""
    context, (outputs, stride) = contexts[0], out.shape
    for start in range(0, stride, WIDTH):
        context.start = start
        store(context.known, 0, load(given, start))
        payoff, own = (at(terms, 0), at(rule, 0), 1.0), at(given, stride + start)
        call(preintegrate, (lines[0], *payoff, own, at(out, start), outputs, stride))


_TABLE = array_of(np.float64, 2)
SMOOTH_KNOWN = Kernel(_smooth_known, array_of(KNOWN), *_INTEGRATOR, _TABLE, _TABLE)
