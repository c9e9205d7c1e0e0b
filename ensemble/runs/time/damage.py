"""Repairing the chunks and the pieces of a run in time."""

from collections.abc import Iterable
from typing import Any

from ensemble.execution.job import EnsembleJob
from ensemble.fields.generator import Generator
from ensemble.fields.labels import Labels
from ensemble.numerics.noise import PhiloxNoise
from ensemble.runs.time.pieces import Pieces
from ensemble.runs.time.preparation import LaunchInTime
from ensemble.runs.time.times import continued, recorded_timeline
from ensemble.storage.folder import Folder
from ensemble.storage.series import Series
from ensemble.storage.time import piece_chunks


def repair_pieces(launch: LaunchInTime, faults: Iterable[str]) -> None:
    state = launch.state
    pieces = Pieces(launch, launch.folder)
    held = launch.in_time.reducer.pieces_from(0, state.steps if state.reduced else 0)
    bad = set(faults)
    damaged = [piece for piece in held if not bad.isdisjoint(pieces.files_of(piece))]
    # The stretches that a begun pass has closed will not be seen again, and its other pieces can be at either count.
    begun = state.begun
    closed = 0
    if begun and begun.aim.first:
        closed = begun.aim.stop if begun.is_done else begun.aim.times_of(begun.cells).start
        ahead = [piece for piece in damaged if piece * launch.piece_length < closed]
        pieces.restore(ahead, begun.aim.last)
    pieces.restore([piece for piece in damaged if piece * launch.piece_length >= closed], state.reduced)


def remake_chunks(
    folder: Folder, record: dict[str, Any], generator: Generator, series: Series, first: int, bad: set[str]
) -> None:
    """Write the `bad` chunks of one block of fields again. Each costs only its own steps."""
    workflow = record["workflow"]
    timeline = recorded_timeline(workflow)
    assert timeline
    length = record["levels"][0]["piece_length"]
    pieces = -(-len(timeline) // length)
    steps = continued(timeline, pieces * length).indices
    labels = Labels(generator.variables).in_run(record)
    noise = PhiloxNoise(workflow["seed"])
    for piece in range(pieces):
        chunks = [chunk for chunk in piece_chunks(series, first, piece) if chunk[0] in bad]
        if not chunks:
            continue
        of_piece = generator.during(steps[piece * length : (piece + 1) * length])
        job = EnsembleJob(of_piece, noise, series.level, workflow["dtype"] == "float32", labels)
        values = labels.named(job.realize(first, series.block)[series.level])
        for path, name, array, where in chunks:
            folder.write(path, *array.encode(values[name][where]))
