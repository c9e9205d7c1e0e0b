"""Imported once by the server in processes.py, so that its children have the libraries and the kernels loaded."""

import tempfile
from pathlib import Path

from small_study import launched, write_study

import ensemble.cli.main
import ensemble.execution.remote.on_cluster
import ensemble.runs.repair  # noqa: F401
from ensemble.runs import writer

writer._CHECKPOINT_SECONDS = 0.0  # so that the first task is checkpointed, without a wait

with tempfile.TemporaryDirectory() as folder:
    launched(write_study(Path(folder), realizations=2, levels=1))
