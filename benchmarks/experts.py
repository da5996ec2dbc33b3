"""`estimate` against the expert's pages."""

from collections.abc import Callable, Iterator
from functools import partial

import mlpaper as ml

from . import expert_pages as pages
from . import problems
from .harness import Row, Run, least_time, times


def _counts(page: Callable[..., float], fewest: int, *grid: int) -> list[Run]:
    return [partial(page, *grid, 1 << bits) for bits in range(fewest, 21)]


def against_the_expert() -> Iterator[Row]:
    for name, make, truth, error, seeds, target, settings in (
        (
            "the Heston call to 3e-4",
            *(problems.heston_call, problems.HESTON_CALL, 3e-4, 48, 1.5),
            [_counts(pages.heston_call, 13, steps) for steps in (96, 80, 128)],
        ),
        (
            "an Asian call on 12 dates, to 1e-5",
            *(partial(problems.asian, 12), problems.ASIAN_12, 1e-5, 96, 3),
            [_counts(pages.asian_call, 13)],
        ),
        (
            "an autocallable on three assets, to 3e-3",
            *(problems.autocallable, problems.AUTOCALLABLE, 3e-3, 48, 1),
            [_counts(pages.autocallable, 15)],
        ),
        (
            "a note with 504 daily dates under a smile, to 0.04",
            *(problems.daily_note, problems.DAILY_NOTE, 0.04, 24, 1),
            [_counts(pages.daily_note, 13)],
        ),
        (
            "a call on the best of five Heston assets, to 3e-3",
            *(problems.best_of, problems.BEST_OF, 3e-3, 24, 1),
            [_counts(pages.best_of, 14, steps) for steps in (32, 24, 48)],
        ),
    ):
        theirs = least_time(settings, truth, error, seeds)
        runs = problems.ladder(ml.estimate, make, problems.around(error))
        ours = least_time([runs], truth, error, seeds)
        yield Row(name, theirs / ours, times(ours, theirs), target)
