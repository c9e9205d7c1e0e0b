"""Imported once by the server in processes.py, so that its children have the libraries and the kernels loaded."""

import tempfile
from pathlib import Path

import ensemble.execution.on_cluster
import ensemble.front.cli
import ensemble.front.repair  # noqa: F401
from runs import launched, write_study

with tempfile.TemporaryDirectory() as folder:
    launched(write_study(Path(folder), realizations=2, levels=1))
