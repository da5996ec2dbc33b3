"""Run generated problems, and print each failure as a line to paste."""

import argparse
import sys

from . import FAMILIES, as_dataset, indices, problem, summarise, trials


def main(arguments: list[str] | None = None) -> int:
    """Returns 1 if any run was wrong or raised an exception."""
    parser = argparse.ArgumentParser("python -m mlpaper.compendium.generated", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="how many problems to run")
    parser.add_argument("--start", type=int, default=0, help="the first index")
    parser.add_argument("--family", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES))
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--tight", action="store_true", help="plain calls to 0.1%%, in 1e9 steps")
    parser.add_argument("--all", action="store_true", help="print the successes too")
    parser.add_argument("--list", action="store_true", help="print the problems, and run none")
    given = parser.parse_args(arguments)
    if min(given.count, given.processes) < 1 or min(given.seed, given.start) < 0:
        parser.error("--count and --processes must be positive; --seed and --start not negative")
    chosen = indices(given.count, given.start, given.family)
    if given.list:
        for p in (problem(given.seed, index, given.tight) for index in chosen):
            print(f"{p.source}  # truth {', '.join(map(str, p.truth))} ({p.family} {p.number})")
        return 0

    done = []
    for trial in trials(given.seed, chosen, given.processes, given.tight):
        done.append(trial)
        if trial.failed or given.all:
            print(trial.line + (f"\n    # {trial.message}" if trial.message else ""), flush=True)
    print(f"\nThe slowest, of {sum(trial.seconds for trial in done):.0f} s with compilation:")
    for trial in sorted(done, key=lambda trial: -trial.seconds)[:5]:
        print(f"{trial.line} {trial.seconds:.1f} s, cost {trial.cost:.2g}")
    print(f"\n{summarise(as_dataset(done)).to_dataframe().to_string(float_format='{:.3g}'.format)}")
    return int(any(trial.wrong or trial.raised for trial in done))


if __name__ == "__main__":
    sys.exit(main())
