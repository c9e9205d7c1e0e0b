"""What one call of a model shares with any simulator inside it: its place, its folder, and how it may end."""

import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ensemble.core.errors import InputError, RunError
from ensemble.domains.domain import Domain


class CancelledCall(BaseException):
    """Nobody waits for this call any more. It is no `Exception`, so that a model's own handlers let it pass."""


class CallError(Exception):
    """A simulator has failed on one realization. The message is the reason, worded to follow a colon."""


class SetUpError(RunError):
    """A call cannot be made, whatever the realization. This ends a run even if failures are recorded."""


class OutputChoiceError(InputError):
    """The model has worked, but an estimator cannot tell which number to take. This is no failure of the call."""


@dataclass
class Call:
    """One call of a model. Its folder lasts until the outputs are checked, so that it can be kept if they fail."""

    grid: Domain | None = None
    level: int | None = None
    folder: Path | None = None  # that of the latest simulator
    is_in_simulator: bool = False
    cleanup: ExitStack = field(default_factory=ExitStack)

    def keep_folder(self) -> Path | None:
        """Save the folder from removal, and return where it is now."""
        folder = self.folder
        self.folder = None
        return rescue_folder(folder) if folder else None


CURRENT_CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def rescue_folder(folder: Path) -> Path | None:
    """Move a folder out of the scratch space that is about to be cleared."""
    try:
        return Path(shutil.move(folder, Path(tempfile.gettempdir(), f"ensemble-failed-{uuid.uuid4().hex[:12]}")))
    except OSError:  # the failure itself matters more
        return None


@contextmanager
def calling(grid: Domain | None = None, level: int | None = None) -> Iterator[Call]:
    call = Call(grid, level)
    token = CURRENT_CALL.set(call)
    try:
        with call.cleanup:
            yield call
    finally:
        CURRENT_CALL.reset(token)
