"""The samples of a simulator: each call is handed out alone, and its output is kept."""

import dataclasses
import math
import os
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from .._core.result import MAY_BIAS
from .._core.sampling.job import Job, Term
from .._core.sampling.sampler import Ledger, OutOfTime, Sampler
from .._core.saving.journal import Journal
from .._core.saving.record import Place, Record
from .._random.stream import round_up
from .arguments import Request, request, requests
from .callers import Callers
from .evidence import tally_of
from .failures import checked, simulator_error
from .recognition import check_workers, marks, recognise
from .simulator import Simulator

# When failures are skipped, a level needs so many successes, and is given up after so many samples.
_FEWEST_SURVIVORS, _MOST_TRIES = 4, 64
_GROWTH_BETWEEN_CHECKS = 8  # workers are checked again when their calls have grown by this factor
_PATIENCE = 5  # after a failure, calls in flight get this many times the longest call to finish


class CallSampler(Sampler):
    """Samples a simulator. A term's tally is of the record's first samples, as many as were asked.

    So the record is only a cache, and a run that resumes after a kill retraces its steps at no
    cost. Terms on one level share their samples, which saves calls if coarser levels are dropped.
    """

    keeps_time = True

    def __init__(
        self,
        job: Job,
        workers: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> None:
        assert isinstance(job.problem, Simulator)
        super().__init__(job, None, progress)
        self._given = job.problem
        self._workers = self._callers = Callers(job.problem, workers, executor)
        self._busy = self._waited = 0.0
        self._made_elsewhere: list[Place] = []
        self._checked = self._repeated = 0
        run, timeout = secrets.token_hex(4), job.problem.timeout
        self._use(Record(about={"run": run, "marks": [], "timeout": timeout}))
        self._mark(0)

    def _use(self, record: Record) -> None:
        self.problem = problem = self._given.recorded_in(record)
        self.record = self.ledger.record = record
        self.job = dataclasses.replace(self.job, problem=problem)
        record.about |= {
            "refinement": problem.refinement,
            "order": problem.order,
            "finest": problem.finest,
            "scrambles": self.job.scrambles,
        }

    def open_journal(self, checkpoint: str | os.PathLike[str]) -> None:
        self.journal = Journal(checkpoint, self.record.about["run"])

    @property
    def cost(self) -> float:
        """The work so far. Declared work counts only if tallied, so the cache moves no decision."""
        if self.problem.work is None:
            return self.whole_cost
        total = 0.0
        for level in sorted({term.level for term in self.tallies}):
            alone, pairs = self.count(Term(level, 1)), self.count(Term(level, 2))
            work = pairs * self.problem.cost(level, 2) if pairs else 0.0
            total += max(alone - pairs, 0) * self.problem.cost(level, 1) + work
        return total

    @property
    def whole_cost(self) -> float:
        seconds = self.record.seconds
        if self.problem.work is None:
            return sum(float(np.nansum(each)) for each in seconds.values())
        return sum(
            count * self.problem.cost(level - side, 1)
            for level, each in seconds.items()
            for side, count in enumerate(np.isfinite(each).sum(axis=0).tolist())
            if count and not self.job.too_large(level - side)
        )

    def sample_cost(self, term: Term) -> float:
        return self.problem.cost(term.level, term.depth)

    @property
    def pace(self) -> float:
        """The wall time of a unit of work, including the time that workers are idle."""
        counts = {term: self.count(term) for term in self.tallies}
        seconds = sum(
            n * self.problem.seconds(t.level - k) for t, n in counts.items() for k in range(t.depth)
        )
        share = self._waited / self._busy if self._busy else 1 / self._callers.count
        return share * seconds / sum(n * self.sample_cost(term) for term, n in counts.items())

    def columns(self, term: Term) -> dict[str, np.ndarray]:
        count, seconds = self.count(term), self.record.seconds[term.level]
        columns = {"seconds": np.nanmean(seconds[:count, : term.depth], axis=0).sum()}
        if self.problem.skip_failures:
            columns["failed"] = np.array(self.record.failures(term.level, term.depth, count))
        return columns

    def notes(self, terms: Sequence[Term]) -> tuple[str, ...]:
        notes = ["not scouted, which would cost more than the run: what no sample met is missed"]
        if self.problem.finest is not None:
            notes.append("the fidelities were given, so bias beyond the finest is not estimated")
        difference, fine, *coarse = self.tallies[terms[-1]].moments
        if coarse and (difference.variance > fine.variance).all():
            notes.append(
                "the two finest levels are hardly correlated; does all randomness come from x?"
            )
        if self._repeated:
            notes.append(f"{self._repeated} earlier calls were repeated, to check the function")
        counts = [self.count(term) for term in terms]
        failed = [self.record.failures(t.level, t.depth, self.count(t)) for t in terms]
        if any(failed):
            notes.append(
                f"{sum(failed):,} of {sum(counts):,} samples failed and were skipped, {failed} by "
                f"level, {MAY_BIAS}"
            )
        return tuple(notes)

    def restore(self, ledger: Ledger) -> None:
        self.ledger, finest = ledger.copy(), self._given.finest
        assert self.ledger.record is not None
        self._use(self.ledger.record)
        self._repeated = recognise(self.job, self._callers)
        if finest is not None:
            for terms in self.tallies, self.ledger.wanted:
                for term in [term for term in terms if term.level > finest]:
                    del terms[term]
            self.ledger.coarsest = min(self.ledger.coarsest, finest)
        if not self.problem.skip_failures:
            self.record.forget_failures()
        counts = {term: self.count(term) for term in self.tallies}
        self.ledger.wanted = counts | self.ledger.wanted
        self._tally(counts)

    def reach(
        self,
        counts: Mapping[Term, int],
        forecast: float = 0.0,
        sides: bool = False,
        coarsest: int | None = None,
    ) -> None:
        unit = self.job.scrambles or 1
        counts = {term: n if n < unit else round_up(n, unit) for term, n in counts.items()}
        counts = {term: max(n, self.count(term)) for term, n in counts.items()}
        for term in counts:
            self.job.check_size(term.level)
        work = sum((n - self._paid(term)) * self.sample_cost(term) for term, n in counts.items())
        self._begin_round(counts, work, forecast, coarsest)
        for term, count in counts.items():
            self.record.reserve(term.level, count)
            self._mark(term.level)
        try:
            self._evaluate(counts)
        finally:
            self._tally(counts)
        if any(self.record.finished(*term[:2]) < n for term, n in counts.items()):
            level = max(term.level for term in counts)
            raise OutOfTime(level, self.problem.seconds(level))
        if doubled := {term: 2 * n for term, n in counts.items() if self._has_too_few(term, n)}:
            self.reach(counts | doubled)

    def _paid(self, term: Term) -> int:
        """How many of the term's samples are tallied, alone or as the fine side of a pair."""
        return max(self.count(term), self.count(term._replace(depth=2)))

    def _has_too_few(self, term: Term, count: int) -> bool:
        """True if so many of the first `count` samples failed that too few are left."""
        failures = self.record.failures(term.level, term.depth, count)
        return bool(failures) and count - failures < _FEWEST_SURVIVORS

    def _mark(self, level: int) -> None:
        """Record the checksums by which a later run recognises the levels up to this one."""
        known = self.record.about["marks"]
        known += [marks(self.problem, k) for k in range(len(known), level + 1)]

    def _evaluate(self, counts: Mapping[Term, int]) -> None:
        """Make and record the calls that are missing from each term's first samples."""
        problem, record = self.problem, self.record
        longest_first = sorted(counts, key=lambda term: (-self.sample_cost(term), -term.level))
        wanted = (each for term in longest_first for each in self._requests(term, counts[term]))
        work = {t.level - k: problem.cost(t.level - k, 1) for t in counts for k in range(t.depth)}
        started, busy, error = time.perf_counter(), 0.0, None
        # A call goes alone if it is untimed, or if a kill would lose its parcel.
        usual = {k: None if self.journal else record.usual_seconds(k) for k in work}
        ahead = 1 if self.deadline < math.inf else 2
        replies = self._callers.calls(wanted, ahead, lambda at: usual[at.solved_on] or math.inf)
        for place, reply in replies:
            reply = checked(reply, record)
            if reply.trouble and problem.skip_failures and self._is_hopeless(place.level):
                remedy = "Nearly all samples of this level fail, so they cannot be skipped"
                reply = reply._replace(remedy=reply.remedy or remedy)
            if reply.trouble and (reply.remedy or not problem.skip_failures):
                error = error or simulator_error(problem, request(self.job, place), reply)
                longest = max(reply.seconds, *map(problem.seconds, work), 0.2)
                self._callers.wind_up(_PATIENCE * longest)
                continue
            output, seconds = None if reply.trouble else reply.output, reply.seconds
            record.add(place, seconds, output)
            if self.journal:
                self.journal.add(place, seconds, output)
            if self._callers.are_elsewhere and problem.verify and not reply.trouble:
                self._made_elsewhere.append(place)
            busy += seconds
            self._advance(seconds if problem.work is None else work[place.solved_on])
        if error:
            raise error
        # Older rounds count for less: the first of them started the workers.
        self._busy, self._waited = self._busy / 4 + busy, self._waited / 4
        self._waited += (time.perf_counter() - started) * bool(busy)
        if len(self._made_elsewhere) > _GROWTH_BETWEEN_CHECKS * self._checked:
            self._checked = len(self._made_elsewhere)
            try:
                check_workers(self.job, self._made_elsewhere)
            except ValueError:
                self.tallies.clear()  # they hold the calls that the record has now forgotten
                raise

    def _requests(self, term: Term, count: int) -> Iterator[Request]:
        """The calls that a term lacks. No sample is begun that would end after the deadline."""
        missing = np.isnan(self.record.seconds[term.level][:count, : term.depth])
        latest = self.deadline - self.problem.seconds(term.level)
        for place, level, x in requests(self.job, term.level, missing):
            if place.side == 0 and time.perf_counter() > latest:
                return
            yield place, level, x

    def _is_hopeless(self, level: int) -> bool:
        depth = 1 if level == self.ledger.coarsest else 2
        count = self.record.finished(level, depth)
        return count >= _MOST_TRIES and self._has_too_few(Term(level, depth), count)

    def _tally(self, counts: Mapping[Term, int]) -> None:
        """Tally the finished samples. A level is left out until the one below has some."""
        self.problem.read_timings()
        scrambles = self.job.scrambles
        for term in sorted(counts):
            count = self.record.finished(term.level, term.depth)
            if self.problem.work is not None:
                count = min(count, max(counts[term], self._paid(term)))
            count -= count % scrambles if 0 < scrambles < count else 0
            outputs = self.record.outputs[term.level][:count, : term.depth]
            joined = term.depth == 1 or any(t.level == term.level - 1 for t in self.tallies)
            if joined and count - self.record.failures(term.level, term.depth, count) > 1:
                self.tallies[term] = tally_of(outputs, scrambles)
