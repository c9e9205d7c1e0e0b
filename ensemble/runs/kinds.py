"""Choosing how a run is carried out: in whole realizations, by tiles, or through time."""

from ensemble.core.errors import InputError
from ensemble.execution.interrupt import Interrupt
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request
from ensemble.runs.tiles.preparation import TiledLaunch, launch_in_space
from ensemble.runs.tiles.writer import TiledWriter
from ensemble.runs.writer import Writer
from ensemble.storage.lease import Lease
from ensemble.storage.run_directory import RunDirectory


def launch_of(directory: RunDirectory, request: Request) -> Launch:
    if request.definition.field.timeline:
        from ensemble.runs.time.preparation import LaunchInTime

        return LaunchInTime(directory, request)
    if request.until is not None:
        raise InputError("is given, but the field has no time. Give it one, as in [time], or leave this out.", "until")
    return launch_in_space(directory, request)


def writer_of(launch: Launch, lease: Lease, interrupt: Interrupt) -> Writer:
    if launch.definition.field.timeline:
        from ensemble.runs.time.writer import WriterInTime

        return WriterInTime(launch, lease, interrupt)
    return (TiledWriter if isinstance(launch, TiledLaunch) else Writer)(launch, lease, interrupt)
