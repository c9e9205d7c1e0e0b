"""Imported once by the server in processes.py, so that its children have the libraries and the kernels loaded."""

import tempfile
from pathlib import Path

from runs import launched, write_study

import ensemble.execution.on_cluster
import ensemble.front.cli
import ensemble.front.repair  # noqa: F401
from ensemble.front import writer

writer._CHECKPOINT_SECONDS = 0.0  # so that the first task is checkpointed, without a wait

with tempfile.TemporaryDirectory() as folder:
    launched(write_study(Path(folder), realizations=2, levels=1))
