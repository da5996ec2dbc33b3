"""Kernels that value a portfolio at the horizon, for one vector of scenarios at a time.

An option is worth the mean of max(side·(S·G - K), 0), discounted. S is its asset's price in the
scenario, and G is the lognormal growth from the horizon to its maturity. An inner sample is a G for
each pair of asset and maturity. These do not depend on the scenario, so the same ones serve at any
spots. They are kept while they fit in cache, and otherwise drawn again from a saved place in the
stream. So memory does not grow with the level.
"""

import numpy as np

from .._compiler.elementary import exp, log, normal_cdf
from .._compiler.kernel import Kernel, inline, subroutine
from .._compiler.kinds import Lanes, Memory, Record
from .._compiler.memory import array_of, at, layout, pointer_at
from .._compiler.simd import WIDTH, any_lane, load, maximum, splat, store
from .._random.exact import invert_words
from .._random.sobol import as_word, shift_from_normal, sobol_point
from .._random.stream import (
    PIECE,
    PLACE_WORDS,
    draw_doubles,
    return_to_place,
    save_place,
    stream_at,
)

# The tables of a BOOK, with their columns. A "spread" is the standard deviation of a logarithm.
# - `point_table`, a row for each point of `Scenarios`: median price, spread, stock held, start of
#   its row in `loadings`, first normal of its stage, parent, pull;
# - `growth_table`: asset, mean of log G, spread of G;
# - `option_table`: point, growth, side (1 for a call, -1 for a put), strike, discounted quantity;
# - `series_table`: asset, first option, last option + 1, 1/reach, start in `coefficients`, terms.
# The `options` that are sampled come first. The next `far_options` are valued by Black–Scholes, and
# the rest by their series. The value of the positions on the first asset is summed in `first`, and
# that of the rest in `others`.
# Growths are drawn `chunk` samples at a time, into `factors`, which has `room` for so many samples
# of each. `kept` counts the halves of the inner samples that it holds. `places` are the stream's
# states at the start, the middle and the end of the inner samples.
# Smoothing moves a scenario by y along `direction`, and so its log prices by y·`rates`. `own` is
# the scenario's own y.
BOOK = layout(
    vectors="own others first",
    floats="today",
    integers="""
        stream assets points point_table loadings growths growth_table options option_table
        far_options series series_table coefficients
        inner_samples chunk room kept correlated sobol sobol_columns places
        outer logs spots shifts normals factors direction rates first_half last_half
    """,
)
_POINT_COLUMNS, _SERIES_COLUMNS = 7, 6


@inline
def doubles(address: int) -> Memory:
    return pointer_at(address, np.float64)


@inline
def _place(book: Record, index: int) -> Memory:
    return at(pointer_at(book.places, np.uint64), index * PLACE_WORDS)


@inline
def begin_scenarios(book: Record) -> None:
    """Draw the outer normals and any Sobol' shifts, and note where the inner normals start."""
    stream, shifts = stream_at(book.stream), pointer_at(book.shifts, np.uint64)
    draw_doubles(stream, doubles(book.outer), book.points)
    if book.sobol:
        draw_doubles(stream, doubles(book.normals), book.assets)
        for i in range(0, book.assets * WIDTH, WIDTH):
            store(shifts, i, shift_from_normal(load(doubles(book.normals), i)))
    save_place(stream, _place(book, 0))
    book.kept = 0


@inline
def end_scenarios(book: Record) -> None:
    return_to_place(stream_at(book.stream), _place(book, 2))


@inline
def _correlated(loadings: Memory, count: int, z: Memory) -> Lanes:
    mixed = loadings[0] * load(z, 0)
    for factor in range(1, count):
        mixed += loadings[factor] * load(z, factor * WIDTH)
    return mixed


@inline
def correlate_scenarios(book: Record) -> None:
    """Set `logs` to each point's log(price/median), as `Scenarios.logs` does."""
    logs, outer = doubles(book.logs), doubles(book.outer)
    for j in range(book.points):
        point = at(doubles(book.point_table), j * _POINT_COLUMNS)
        loadings, first = at(doubles(book.loadings), int(point[3])), int(point[4])
        move = point[1] * _correlated(loadings, j - first + 1, at(outer, first * WIDTH))
        if first:
            move += point[6] * load(logs, int(point[5]) * WIDTH)
        store(logs, j * WIDTH, move)


@inline
def _sobol_normals(book: Record, start: int, count: int) -> None:
    """Set `normals` to `count` Sobol' points from `start` on, with each scenario's own shift."""
    stream, shifts = stream_at(book.stream), pointer_at(book.shifts, np.uint64)
    numbers, filled, written = pointer_at(book.sobol, np.uint64), 0, 0
    for sample in range(start, start + count):
        for j in range(book.assets):
            point = sobol_point(at(numbers, j * book.sobol_columns), sample)
            store(stream.words, filled, as_word(load(shifts, j * WIDTH) ^ point))
            filled += WIDTH
            if filled == PIECE or written + filled == count * book.assets * WIDTH:
                invert_words(stream.words, stream.work, at(doubles(book.normals), written), filled)
                filled, written = 0, written + filled


@subroutine
def _grow(book: Record, start: int, count: int, slot: int) -> None:
    """Write the growth factors of `count` inner samples, from column `slot` on."""
    z, assets = doubles(book.normals), book.assets
    if book.sobol:
        _sobol_normals(book, start, count)
    else:
        draw_doubles(stream_at(book.stream), z, count * assets)
    for g in range(book.growths):
        growth = at(doubles(book.growth_table), 3 * g)
        j, out = int(growth[0]), at(doubles(book.factors), (g * book.room + slot) * WIDTH)
        loadings = at(doubles(book.loadings), j * assets)
        for sample in range(count):
            if book.correlated:
                noise = _correlated(loadings, j + 1, at(z, sample * assets * WIDTH))
            else:
                noise = load(z, (sample * assets + j) * WIDTH)
            store(out, sample * WIDTH, growth[1] + growth[2] * noise)
        for sample in range(count):
            store(out, sample * WIDTH, exp(load(out, sample * WIDTH)))


@inline
def _add(book: Record, point: float, worth: Lanes) -> None:
    target = at(book.others, 0) if point else at(book.first, 0)
    store(target, 0, load(target, 0) + worth)


@inline
def _add_payoffs(book: Record, slot: int, count: int, weight: float) -> None:
    for index in range(book.options):
        option = at(doubles(book.option_table), 5 * index)
        slope = option[2] * load(doubles(book.spots), int(option[0]) * WIDTH)
        offset, paid = splat(-option[2] * option[3], slope), splat(0.0, slope)
        factors = at(doubles(book.factors), (int(option[1]) * book.room + slot) * WIDTH)
        for sample in range(count):
            paid += maximum(slope * load(factors, sample * WIDTH) + offset, 0.0)
        _add(book, option[0], (weight * option[4]) * paid)


@inline
def black_scholes_lanes(side: float, forward: Lanes, strike: float, spread: float) -> Lanes:
    """An option's undiscounted value, times its `side`."""
    d = side * (log(forward * (1 / strike)) * (1 / spread) + 0.5 * spread)
    return forward * normal_cdf(d) - strike * normal_cdf(d - side * spread)


@subroutine
def _add_priced(book: Record, first: int, last: int) -> None:
    """Add the Black–Scholes values of the options in these rows of the table."""
    for index in range(first, last):
        option = at(doubles(book.option_table), 5 * index)
        growth = at(doubles(book.growth_table), 3 * int(option[1]))
        side, strike, spread = option[2], option[3], growth[2]
        spot = load(doubles(book.spots), int(option[0]) * WIDTH)
        forward = spot * np.exp(growth[1] + 0.5 * spread * spread)
        worth = black_scholes_lanes(side, forward, strike, spread)
        _add(book, option[0], (side * option[4]) * worth)


@inline
def _add_series(book: Record, y: Lanes) -> None:
    """Add each Chebyshev series; or, if a scenario lies beyond its reach, price its options."""
    for index in range(book.series):
        series = at(doubles(book.series_table), _SERIES_COLUMNS * index)
        j, coefficients = int(series[0]), at(doubles(book.coefficients), int(series[4]))
        x = (load(doubles(book.logs), j * WIDTH) + doubles(book.rates)[j] * y) * series[3]
        if any_lane(abs(x) > 1.0):
            _add_priced(book, int(series[1]), int(series[2]))
            continue
        twice, last, before = x + x, splat(0.0, x), splat(0.0, x)
        for k in range(int(series[5]) - 1, 0, -1):  # Clenshaw's recurrence
            last, before = twice * last + (coefficients[k] - before), last
        _add(book, series[0], x * last + (coefficients[0] - before))


@subroutine
def _value_unsampled(book: Record, y: Lanes) -> None:
    """Set the spots. Set `others` and `first` to the value of all that needs no inner samples."""
    zero, rates = splat(0.0, y), doubles(book.rates)
    store(book.others, 0, zero)
    store(book.first, 0, zero)
    for j in range(book.points):
        point = at(doubles(book.point_table), j * _POINT_COLUMNS)
        spot = point[0] * exp(load(doubles(book.logs), j * WIDTH) + rates[j] * y)
        store(doubles(book.spots), j * WIDTH, spot)
        _add(book, float(j), point[2] * spot)
    if book.far_options:
        _add_priced(book, book.options, book.options + book.far_options)
    _add_series(book, y)


@subroutine
def _add_sampled(book: Record, first_half: int, last_half: int) -> None:
    """Add the sampled options' mean payoffs, over one or both halves of the inner samples."""
    edges, keeps = (0, book.inner_samples // 2, book.inner_samples), book.room > book.chunk
    weight = 1 / max(edges[last_half + 1] - edges[first_half], 1)
    for half in range(first_half, last_half + 1):
        if half >= book.kept:
            return_to_place(stream_at(book.stream), _place(book, half))
            for start in range(edges[half], edges[half + 1], book.chunk):
                count = min(book.chunk, edges[half + 1] - start)
                _grow(book, start, count, start if keeps else 0)
                if not keeps:
                    _add_payoffs(book, 0, count, weight)
            save_place(stream_at(book.stream), _place(book, half + 1))
        if keeps:
            book.kept = max(book.kept, half + 1)
            _add_payoffs(book, edges[half], edges[half + 1] - edges[half], weight)


@inline
def revalue(book: Record, y: Lanes, first_half: int, last_half: int) -> None:
    """Set `others` and `first`, with the scenarios moved by y along the book's `rates`."""
    _value_unsampled(book, y)
    _add_sampled(book, first_half, last_half)


def _value_halves(books: Memory, out: Memory) -> None:
    book, stride = books[0], out.shape[1]
    for start in range(0, stream_at(book.stream).samples, WIDTH):
        begin_scenarios(book)
        correlate_scenarios(book)
        store(out, 4 * stride + start, load(doubles(book.outer), 0))
        _value_unsampled(book, splat(0.0, out))
        others, first = load(book.others, 0), load(book.first, 0)
        for half in range(2):
            store(book.others, 0, others)
            store(book.first, 0, first)
            _add_sampled(book, half, half)
            store(out, half * stride + start, book.today - load(book.others, 0))
            store(out, (2 + half) * stride + start, load(book.first, 0))
        end_scenarios(book)


VALUE_HALVES = Kernel(_value_halves, array_of(BOOK), array_of(np.float64, 2))
"""Writes five rows, with a column for each scenario.

Rows 0 and 1 are today's value less that of the `others`, by each half of the inner samples. Rows 2
and 3 are the value of the positions on the `first` asset, likewise. Row 4 is that asset's normal.
"""
