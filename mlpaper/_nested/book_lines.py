"""A portfolio's loss as a function of one outer normal, and the loops that integrate over it."""

import numpy as np

from .._compiler.elementary import exp, log, normal_cdf
from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import Memory, Record
from .._compiler.memory import INT, array_of, at, call, layout
from .._compiler.simd import WIDTH, load, splat, store
from .._methods.preintegration import line
from .._random.stream import stream_at
from .book_kernels import (
    BOOK,
    begin_scenarios,
    correlate_scenarios,
    doubles,
    end_scenarios,
    revalue,
)

_DOUBLES = array_of(np.float64)


def _sampled_loss(book: Record, y: Memory, out: Memory) -> None:
    revalue(book, load(y, 0), book.first_half, book.last_half)
    store(out, 0, book.today - load(book.others, 0) - load(book.first, 0))


SAMPLED_LOSS = line.line_kernel(_sampled_loss, BOOK)


@inline
def _take_out_direction(book: Record) -> None:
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
    """Rows of `out`: all inner samples, the first half, the second half; as many as it has."""
    book, (rows, outputs, stride) = books[0], out.shape
    for start in range(0, stream_at(book.stream).samples, WIDTH):
        begin_scenarios(book)
        _take_out_direction(book)
        correlate_scenarios(book)
        for row in range(rows):
            book.first_half, book.last_half = row == 2, row != 1
            payoff, target = (
                (at(terms, 0), at(rule, 0), 1.0),
                at(out, row * outputs * stride + start),
            )
            call(preintegrate, (lines[0], *payoff, at(book.own, 0), target, outputs, stride))
        end_scenarios(book)


SMOOTH_BOOK = Kernel(
    _smooth_book,
    array_of(BOOK),
    array_of(line.LAYOUT),
    INT,
    _DOUBLES,
    _DOUBLES,
    array_of(np.float64, 3),
)

# A line that needs only a vector of `known` values, from lane `start` of a block on.
KNOWN = layout(vectors="known", floats="median spread stock", integers="start options table")


def _first_asset_loss(context: Record, y: Memory, out: Memory) -> None:
    """The table's rows: side, growth to the forward, strike, log spread, discounted quantity."""
    spot = context.median * exp(context.spread * load(y, 0))
    loss = load(context.known, 0) - context.stock * spot
    for index in range(context.options):
        option = at(doubles(context.table), 5 * index)
        side, forward, strike, spread = option[0], option[1] * spot, option[2], option[3]
        d = side * (log(forward * (1 / strike)) * (1 / spread) + 0.5 * spread)
        loss -= (side * option[4]) * (
            forward * normal_cdf(d) - strike * normal_cdf(d - side * spread)
        )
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
SMOOTH_KNOWN = Kernel(
    _smooth_known, array_of(KNOWN), array_of(line.LAYOUT), INT, _DOUBLES, _DOUBLES, _TABLE, _TABLE
)
