import os
import subprocess
import sys

import hypothesis
import pytest
from processes import Processes

# The tests run side by side, and idle BLAS threads would take their cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def cli(tmp_path):
    """Runs the real command in the test's folder, and checks its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "ensemble", *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600, **options)
        assert result.returncode == status, result.stderr
        assert "Traceback" not in result.stderr
        return result

    return run


@pytest.fixture
def processes(tmp_path, tmp_path_factory):
    """Starts real processes in the test's folder, and kills those that are left."""
    started = Processes(tmp_path, tmp_path_factory.mktemp("logs"))
    yield started
    started.close()
