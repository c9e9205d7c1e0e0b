"""A model in a process of its own, the host, so that a crash in native code costs one call and not the worker.

The host is a new interpreter: a fork of a process with threads could hang. It serves call after call until it crashes.
"""

import hashlib
import logging
import os
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ensemble.core.errors import InputError, RunError
from ensemble.core.machine import single_blas_thread
from ensemble.core.parcel import Parcel, local_parcel
from ensemble.domains.domain import Domain
from ensemble.fields.labels import Labels
from ensemble.models.call import CancelledCall, SetUpError, rescue_folder
from ensemble.models.outputs import Layout, Model, model_error
from ensemble.models.simulators.turns import turn
from ensemble.models.simulators.warden import Warden, borrowed_warden, ending
from ensemble.models.simulators.warden_process import messages, send
from ensemble.numerics.arrays import AnyArray, Array

log = logging.getLogger("ensemble")

_START = "import sys; sys.path[:] = sys.argv[2:]; from ensemble.models.simulators.host import serve; serve()"


class PackedModel:
    """What a host needs to call a model. It is packed by the driver, which has the model's files."""

    def __init__(self, function: Callable[..., Any], grids: dict[int, Domain], labels: Labels) -> None:
        self.parcel = local_parcel((function, grids, labels))
        self.function = function
        self.key = hashlib.sha256(self.parcel.payload).hexdigest()


def packed(function: Callable[..., Any], grids: dict[int, Domain], labels: Labels) -> PackedModel | None:
    try:
        return PackedModel(function, grids, labels)
    except InputError:
        log.warning(
            "The model uses something that cannot be pickled, so it has no process of its own, and a crash in native "
            "code would end the run. Create open files, locks and libraries inside the function."
        )
        return None


def call_in_host(
    model: PackedModel, token: str, values: AnyArray, number: int, level: int
) -> tuple[tuple[Array, Layout] | RunError | InputError, float]:
    """The row of outputs and its layout, or else the error; and the seconds that the call took.

    Only calls with the same `token` share a host, since a model may keep what it has read.
    """
    with turn(), borrowed_warden(token) as warden:
        _make_ready(warden, model)
        began = time.perf_counter()
        kind, detail = _ask(warden, model.key, (values, number, level))
        if kind == "ended":
            # A simulator's folder is still there if it was the reading of its outputs that crashed.
            folder = next((rescue_folder(folder) for folder in warden.scratch.glob("*/call")), None)
            detail = model_error(model.function, number, level, f"the model's process {ending(detail)}", folder)
        return detail, time.perf_counter() - began


def _make_ready(warden: Warden, model: PackedModel) -> None:
    if not warden.is_running:
        command = [sys.executable, "-c", _START, str(warden.scratch), *map(str, sys.path)]
        warden.start(command, Path.cwd(), {}, is_piped=True)
    if model.key not in warden.loaded:
        kind, *details = _ask(warden, model.key, model.parcel)
        if kind != "loaded":
            cause = f"It {ending(details[0])}." if kind == "ended" else details[-1]
            raise SetUpError(f"The process in which the model's failures are recorded cannot start. {cause}")
        warden.loaded.add(model.key)


def _ask(warden: Warden, *request: Any) -> tuple[Any, ...]:
    if warden.cancelled():
        raise CancelledCall
    warden.tell("send", pickle.dumps(request))
    reply = warden.reply()
    return pickle.loads(reply[1]) if reply[0] == "answer" else reply


def serve() -> None:
    """The host's end. Its standard streams carry the messages, so what the model prints goes to standard error."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    Warden.scratch_within = sys.argv[1]
    models: dict[str, dict[int, Model]] = {}
    with single_blas_thread():
        for (data,) in messages(requests):
            send(answers, pickle.dumps(_answer(models, *pickle.loads(data))))


def _answer(models: dict[str, dict[int, Model]], key: str, request: Any) -> tuple[Any, ...]:
    try:
        if isinstance(request, Parcel):
            function, grids, labels = request.open()
            models[key] = {level: Model(function, grid, level, labels) for level, grid in grids.items()}
            return ("loaded",)
        values, number, level = request
        model = models[key][level]
        model.layout = None  # the driver compares the shapes
        return "outputs", (model(values, number), model.layout)
    except (RunError, InputError) as error:
        return "error", error
