"""The steps of one launch: `ensemble run`, or one call of `Ensemble.run`. A run may take many launches."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from ensemble.execution.interrupt import Interrupt
from ensemble.runs.kinds import launch_of, writer_of
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request
from ensemble.runs.tree import add_missing_tree
from ensemble.storage.lease import busy, holder, leased
from ensemble.storage.run_directory import RunDirectory


def launch(
    directory: RunDirectory,
    request: Request,
    interrupt: Interrupt,
    around: Callable[[Launch], AbstractContextManager[object]] = nullcontext,
) -> Launch:
    """Create, resume or extend the run in `directory`.

    The context `around` is entered for the last step only, so that a cluster is never started in vain.
    """
    while True:
        # Compare the request with the run, and find what is left to do.
        attempt = launch_of(directory, request)
        other_writer = holder(directory.folder)
        if other_writer:
            raise busy(directory.folder, other_writer)
        if attempt.is_complete:
            add_missing_tree(directory, attempt.progress)
            attempt.is_report_due = request.study.report and "report.html" not in directory.folder.names()
            return attempt
        # Set up the sampler and the statistics, and check memory and disk. Nothing is written yet.
        attempt.set_up()
        # Lock the run. If another launch has changed it in the meantime, start again.
        with leased(directory.folder) as lease:
            if attempt.is_current:
                # Make the realizations and write the results.
                attempt.warn_of_losses()
                with around(attempt), interrupt.deferring_signals():
                    attempt.is_complete = writer_of(attempt, lease, interrupt).run_until(attempt.requested)
                attempt.is_report_due = request.study.report and bool(directory.progress().get("summary"))
                return attempt
