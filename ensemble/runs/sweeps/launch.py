"""One launch of a sweep: an ordinary launch of each case, and the record of those that were refused or have failed."""

import copy
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ensemble.core.errors import InputError, RunError, TryLaterError
from ensemble.core.machine import single_blas_thread
from ensemble.core.progress import activity, as_steps, counting
from ensemble.core.wording import counted, listed
from ensemble.execution.clusters.shared import SharedCluster
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import job_of
from ensemble.execution.side_by_side import side_by_side
from ensemble.numerics.noise import MAX_REALIZATIONS
from ensemble.runs.kinds import launch_of
from ensemble.runs.launch import launch
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request
from ensemble.runs.sweeps.cases import Case
from ensemble.runs.sweeps.outcomes import CASE_ERRORS, Setback, none_succeeded, setback_of
from ensemble.runs.sweeps.size import useful_slots
from ensemble.runs.tiles.preparation import TiledLaunch
from ensemble.storage.lease import Lease, busy, holder, leased
from ensemble.storage.sweep_directory import FORMAT_VERSION, SweepDirectory

log = logging.getLogger("ensemble")

# A sampler is timed for about the first of these, and not at all if one realization would take the second.
_TIMING_SECONDS = 0.005
_SLOWEST_TIMED_SECONDS = 0.5
# The record grows with the cases, so it is not written for each of them.
_WRITING_SECONDS = 2.0


@dataclass(frozen=True)
class SweepRequest:
    """`request_of` gives what is asked of a case, or raises. The counts are the command line's, for every case."""

    cases: Sequence[Case]
    request_of: Callable[[Case], Request]
    realizations: int | None = None  # with `add`, an upper limit
    add: int | None = None
    workers: int | None = None
    connection: AbstractContextManager[object] = field(default_factory=nullcontext)
    cluster_slots: int | None = None


class SweepLaunch:
    """`record` is the content of sweep.json. The cases' threads change it in turn."""

    def __init__(self, directory: SweepDirectory, request: SweepRequest, interrupt: Interrupt) -> None:
        self.directory = directory
        self.folder = directory.folder
        self.request = request
        self.interrupt = interrupt
        self.is_report_due = False
        self._cluster = SharedCluster(request.connection)
        self._lock = threading.Lock()
        self._has_worked = False
        self._ended: set[str] = set()  # the cases for which this launch can do no more

    def run(self) -> None:
        """Create, resume or extend the sweep. If no case can run, raise before anything is written."""
        self._read_record()
        other_writer = holder(self.folder)
        if other_writer:
            raise busy(self.folder, other_writer)
        # Those with a run come first, so that a changed problem shows before new cases are set beside them.
        cases = sorted(self.request.cases, key=lambda case: case.name not in self._begun)
        with activity("Sweep"), as_steps():
            setbacks, first = self._first_that_can_run(cases)
            wants_report = first.study.report
            prepared = [first]
            del first  # its sampler must not outlive its case
            with leased(self.folder) as lease, closing(self._cluster):
                self._open(lease)
                for case, setback in setbacks:
                    self._note(case, setback)
                self._run_cases(cases[len(setbacks) :], prepared)
                self.record["is_over"] = len(self._ended) == len(cases)
                self._write_record()
        if self._cluster.failure:
            raise self._cluster.failure
        self.is_report_due = wants_report and "report.html" not in self.folder.names()

    def _read_record(self) -> None:
        self.record = record_for(self.directory, self.request)
        self._begun = self.directory.begun_cases()
        self._counts = counts_asked_for(self.directory, self.request, self.record)

    def _first_that_can_run(self, cases: Sequence[Case]) -> tuple[list[tuple[Case, Setback]], Request]:
        """The setbacks of the cases before it, and its request."""
        errors: list[tuple[Case, Exception]] = []
        for case in cases:
            try:
                request = self.request.request_of(case)
                attempt = launch_of(
                    self.directory.case(case.name), with_count(request, case, self._counts, self.request)
                )
                if not attempt.is_complete:
                    attempt.set_up()
            except CASE_ERRORS as error:
                errors.append((case, error.with_traceback(None)))
            else:
                return [(case, setback_of(error)) for case, error in errors], request
        raise none_succeeded(errors)

    def _open(self, lease: Lease) -> None:
        self._lease = lease
        self._read_record()  # again, as another launch may have ended since
        before = self.record
        names = {case.name for case in self.request.cases}
        self.record = {
            "format_version": FORMAT_VERSION,
            "axes": [axis.record() for axis in self.request.cases[0].axes],
            "counts": self._counts,
            "is_over": before.get("is_over", False) and self._counts == before["counts"],
            "setbacks": {name: entry for name, entry in before.get("setbacks", {}).items() if name in names},
            "seconds_each": dict(before.get("seconds_each", {})),
        }
        self._written = before
        self._write_record()

    def _write_record(self) -> None:
        """Only if it has changed. The report goes first, so that a kill never leaves an outdated one."""
        if self.record != self._written:
            self._lease.confirm()
            self.folder.remove("report.html")
            self.directory.write_record(self.record)
            self._written = copy.deepcopy(self.record)
        self._next_writing = time.monotonic() + _WRITING_SECONDS

    def _note(self, case: Case, setback: Setback | None, has_ended: bool = True) -> None:
        with self._lock:
            before = self.record["setbacks"].pop(case.name, None)
            now = setback._asdict() if setback else None
            if now:
                self.record["setbacks"][case.name] = now
            if has_ended:
                self._ended.add(case.name)
            # Readers must learn at once whether an earlier run still belongs to the sweep.
            if (now != before and case.name in self._begun) or time.monotonic() > self._next_writing:
                self._write_record()

    def _run_cases(self, cases: Sequence[Case], prepared: list[Request]) -> None:
        """Requests are made on the caller's thread, one at a time, as the user's code may not expect threads."""
        total = len(self.request.cases)
        with side_by_side(self.request.workers, self.request.cluster_slots, self.interrupt) as pieces:
            for number, case in enumerate(cases, total - len(cases) + 1):
                if self._must_end:
                    break
                with counting(f"case {number:,} of {total:,}"):
                    try:
                        request = prepared.pop() if prepared else self.request.request_of(case)
                        request = with_count(request, case, self._counts, self.request)
                    except CASE_ERRORS as error:
                        self._note(case, setback_of(error))
                        continue
                    study = request.study
                    count = MAX_REALIZATIONS if study.estimators else request.realizations or 1
                    slots = useful_slots(request.definition, count, has_model=study.model is not None)
                    pieces.start(partial(self._run_case, case, request), slots)
                    del request

    @property
    def _must_end(self) -> bool:
        """The time limit waits for some work, so that even a very short launch makes progress."""
        is_out_of_time = self.interrupt.is_due and self._has_worked
        return bool(is_out_of_time or self.interrupt.signal or self._cluster.failure)

    def _run_case(self, case: Case, request: Request) -> None:
        if self._must_end:
            return
        request = replace(request, study=request.study.model_copy(update={"report": False}))
        try:
            attempt = launch(self.directory.case(case.name), request, self.interrupt, partial(self._working, case))
        except TryLaterError as error:
            log.warning("%s", error)
        except CASE_ERRORS as error:
            if not (self._cluster.failure or self.interrupt.signal):  # which are not this case's fault
                self._note(case, setback_of(error))
        else:
            self._note(case, None, attempt.is_complete)

    @contextmanager
    def _working(self, case: Case, attempt: Launch) -> Iterator[None]:
        """Entered only if the case has work to do."""
        with self._lock:
            if not self._has_worked:
                log.info("Sweeping %s in %s", counted(len(self.request.cases), "case"), self.folder.location)
                self.folder.remove("report.html")
                self.record["is_over"] = False
                self._write_record()
            self._has_worked = True
        self._note(case, None, has_ended=False)
        attempt.folder.remove("report.html")
        with self._cluster.serving():
            yield
        if attempt.is_complete and case.name not in self.record["seconds_each"]:
            seconds = _sampling_seconds(attempt)
            with self._lock:
                self.record["seconds_each"][case.name] = seconds


def record_for(directory: SweepDirectory, request: SweepRequest) -> dict[str, Any]:
    """That of the sweep which the request is to carry on, or an empty one."""
    record = directory.record_if_any() or {}
    before = [axis["name"] for axis in record.get("axes", ())]
    now = [axis.name for axis in request.cases[0].axes]
    if before and set(before) != set(now):
        raise InputError(
            f"{directory.folder.location} sweeps {listed(before)}, but this sweep has {listed(now)}. Give the same "
            "keys, with any values, or another output."
        )
    return record


def counts_asked_for(directory: SweepDirectory, request: SweepRequest, record: dict[str, Any]) -> dict[str, int]:
    """The realizations that the command line asks of each case.

    With `add` they are settled before any case grows, and a launch that was interrupted is finished before more are
    added. So cases that were equally long stay so. A new one catches up with the longest.
    """
    names = [case.name for case in request.cases]
    if request.add is None:
        return dict.fromkeys(names, request.realizations) if request.realizations else {}
    if record and not record["is_over"]:
        counts = {name: count for name, count in record["counts"].items() if name in names}
        if not counts:  # that launch had the workflow's own counts
            return {}
    else:
        counts = {name: count + request.add for name, count in _present_counts(directory, names).items()}
    longest = max(counts.values(), default=request.add)
    return {name: min(counts.get(name, longest), request.realizations or MAX_REALIZATIONS) for name in names}


def _present_counts(directory: SweepDirectory, names: Sequence[str]) -> dict[str, int]:
    counts = {}
    for name in directory.begun_cases().intersection(names):
        run = directory.case(name)
        with suppress(InputError, RunError):  # its own launch will say what is wrong
            progress = run.progress()
            counts[name] = (
                progress["finished"] if progress.get("complete") else run.record()["workflow"]["realizations"]
            )
    return counts


def with_count(request: Request, case: Case, counts: dict[str, int], sweep: SweepRequest) -> Request:
    count = counts.get(case.name) or request.realizations or sweep.add
    if count is None:
        raise InputError("is missing. Give it at the top of the file, as in realizations = 1000.", "realizations")
    return replace(request, realizations=count)


def _sampling_seconds(attempt: Launch) -> float | None:
    """The CPU time of one realization alone. A launch's own pace would include its statistics, and the other cases."""
    if isinstance(attempt, TiledLaunch):
        return None
    job = job_of(attempt.definition, attempt.generator)
    nominal = job.seconds_each or math.inf
    if nominal > _SLOWEST_TIMED_SECONDS:
        return None
    # An even count, because some samplers make realizations in pairs.
    count = 2 * math.ceil(min(job.block, _TIMING_SECONDS / nominal) / 2)
    times = []
    with single_blas_thread():
        for _ in range(2):  # the first may have to load the kernels
            began = time.thread_time()
            job.realize(0, count)
            times.append(time.thread_time() - began)
    return min(times) / count or None
