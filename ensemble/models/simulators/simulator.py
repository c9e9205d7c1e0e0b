"""A program as a model."""

import errno
import os
import shlex
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np

from ensemble.core.durations import seconds
from ensemble.core.errors import InputError, RunError, shown
from ensemble.core.listing import ShortListing
from ensemble.core.parameters import checked
from ensemble.core.user_code import failure, fingerprint, input_checksum
from ensemble.domains.domain import Domain
from ensemble.fields.labels import Labels
from ensemble.models.call import CURRENT_CALL, Call, CallError, CancelledCall, SetUpError, calling
from ensemble.models.simulators.cancelling import cancellation, follow_dask
from ensemble.models.simulators.files import read_outputs, reading, writing
from ensemble.models.simulators.template import (
    checksum_of,
    copy_template,
    listing_of,
    recent_checksum_of,
    template_folder,
)
from ensemble.models.simulators.turns import turn
from ensemble.models.simulators.warden import Warden, borrowed_warden, ending
from ensemble.models.simulators.warden_process import LOGS, remove_folder
from ensemble.reductions.labelling import labelled, labelled_variables

_SCRIPTS = (".py", ".sh", ".r", ".jl", ".m", ".pl", ".bat")
# The end of a log that a reason quotes: enough to show an error, and short enough for a table.
_QUOTED_LINES = 3
_QUOTED_LETTERS = 300
_READ_BYTES = 16 * _QUOTED_LETTERS  # leaves room for blank lines and padding
_LONGEST_NAME = 60  # a longer command is named in messages by its program alone
_LARGEST_TRIAL = 10**6  # nodes. With more, a format is first tried by the first call


def _command(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        raise InputError(f"is {shown(value)}, but no shell splits it. Give a list of words, as in {value.split()}.")
    if not isinstance(value, list | tuple) or not value or value[0] == "":
        raise InputError(f'is {shown(value)}. Give the program and its arguments, as in ["flow", "CASE.DATA"].')
    for word in value:
        if isinstance(word, bool) or not isinstance(word, str | os.PathLike | int | float) or "\0" in str(word):
            raise InputError(f"has {shown(word)}. Give only text, paths and numbers.")
    return tuple(map(str, value))


class Simulator(ShortListing):
    """A program of yours as a model, for `Ensemble.map`, `Ensemble.run` and wherever else a function serves.

    Each call copies the template to a new folder, writes the field there, runs the command, and reads the outputs.
    The folder is then removed, unless the call has failed. No process of the command outlives the call.

    Parameters
    ----------
    command : list of str
        The program and its arguments. It runs in the call's folder, without a shell, and must exit with status 0.
        What it prints goes to stdout.log and stderr.log there.
    template : str or Path, optional
        The folder of input files. By default, a call starts in an empty folder.
    write : str, dict, list or function
        The file for the field. Its suffix gives the format: .npy, or any of ``ensemble export``. A dict adds options,
        as in ``{"file": "PERMX.grdecl", "z": "depth"}``, or gives a file for each of several variables. A list gives
        several files. A function is called as ``write(field, folder)``.
    read : function or str
        ``read(folder)`` returns a number, an array, or a dict of these. Or give the name of the file that holds them:
        .json, .npy, .npz, or text with numbers only.
    timeout : float or str, optional
        Seconds, or a time such as "15m". A command that takes longer is ended, and its call fails.

    Examples
    --------
    >>> import sys, ensemble as en
    >>> program = "import numpy; print(numpy.load('k.npy').size)"
    >>> count = en.Simulator(command=[sys.executable, "-c", program], write="k.npy", read="stdout.log")
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
    >>> en.Ensemble(field, 2, seed=1).map(count).values
    array([5., 5.])
    """

    shown_attributes = ("command", "template", "write", "read", "timeout")

    def __init__(
        self, command: Sequence[Any], template: Any = None, write: Any = None, read: Any = None, timeout: Any = None
    ) -> None:
        self.command = checked("command", _command, command)
        self.template = None if template is None else checked("template", template_folder, template)
        if write is None:
            raise InputError('is missing. Give the file for the field, as in "PERMX.grdecl", or a function.', "write")
        if read is None:
            raise InputError("is missing. Give a function of the call's folder, or the file of the outputs.", "read")
        self.write = checked("write", writing, write)
        self.read = checked("read", reading, read)
        self.timeout = None if timeout is None else checked("timeout", seconds, timeout)
        self._checksum: str | None = None  # that the template must keep while a run goes on
        words = shlex.join(self._portable_command)
        self.__qualname__ = " ".join(words.split()) if len(words) <= _LONGEST_NAME else Path(self.command[0]).name

    @property
    def _portable_command(self) -> list[str]:
        """A run holds no absolute path, so that it can be moved together with its inputs."""
        return [os.path.basename(word) if os.path.isabs(word) else word for word in self.command]

    def __repr__(self) -> str:
        return f"Simulator that runs {self.__qualname__}" + (f" in a copy of {self.template}" if self.template else "")

    def __call__(self, field: Any) -> Any:
        """Run the command on one realization, and return its outputs."""
        call = CURRENT_CALL.get()
        if call and not call.is_in_simulator:
            call.cleanup.close()  # a function may call simulators many times
            call.is_in_simulator = True
            try:
                return self._outputs(field, call)
            finally:
                call.is_in_simulator = False
        with calling() as call:
            call.is_in_simulator = True
            try:
                return self._outputs(field, call)
            except SetUpError:
                raise
            except Exception as error:
                cause = error if isinstance(error, CallError) else failure(error)
                folder = call.keep_folder()
                where = f" Its folder is kept: {folder}" if folder else ""
                raise RunError(f"The simulator '{self.__qualname__}' fails: {cause}.{where}") from error

    def _outputs(self, field: Any, call: Call) -> Any:
        if cancellation()():
            raise CancelledCall
        follow_dask()
        warden = call.cleanup.enter_context(borrowed_warden())
        # Temporary files of its own go with the call. Several Open MPI programs would also race for a shared folder.
        folder = warden.scratch / "call"
        temporary = warden.scratch / "tmp"
        for path in (folder, temporary):
            call.cleanup.callback(remove_folder, path)
        self._prepare(folder, temporary)
        call.folder = folder
        self._write(field, folder, call)
        numbers = {"ENSEMBLE_REALIZATION": getattr(field, "realization", None), "ENSEMBLE_LEVEL": call.level}
        variables = {name: str(int(number)) for name, number in numbers.items() if number is not None}
        self._run(warden, folder, variables | {"PWD": str(folder), "TMPDIR": str(temporary)})
        if callable(self.read):
            return self.read(folder)
        if not (folder / self.read).is_file():
            raise CallError(f"the command writes no {self.read}{_last_words(folder)}")
        return read_outputs(folder / self.read)

    def _prepare(self, folder: Path, temporary: Path) -> None:
        try:
            folder.mkdir(parents=True)
            temporary.mkdir(exist_ok=True)
            if self.template is None:
                return
            copy_template(self.template, listing_of(self.template), folder)
            if self._checksum and recent_checksum_of(self.template, listing_of(self.template)) != self._checksum:
                raise SetUpError(f"The template {self.template} has changed during the run. Change it back to resume.")
            if isinstance(self.read, str):  # outputs that were left in the template must not pass for new ones
                (folder / self.read).resolve().unlink(missing_ok=True)
        except InputError as error:
            raise SetUpError(f"The template {error} Every worker needs it at that path.") from None
        except OSError as error:
            raise SetUpError(f"A call's folder cannot be made: {error}. Free some space, or set TMPDIR.") from None

    def _write(self, field: Any, folder: Path, call: Call) -> None:
        if callable(self.write):
            self.write(field, folder)
            return
        for file in self.write:
            try:
                _write_file(file, field, folder, call.grid)
            except InputError as error:
                raise SetUpError(f"The simulator's {error}") from None
            except (OSError, RunError) as error:
                raise SetUpError(f"{file.file} cannot be written for the simulator: {error}") from None

    def _run(self, warden: Warden, folder: Path, variables: Mapping[str, str]) -> None:
        with turn():
            warden.start(self.command, folder, variables)
            reply = warden.reply(self.timeout)
        match reply:
            case ("timeout",):
                raise CallError(f"the command is still running at its timeout of {self.timeout:g} s")
            case ("ended", status) if status:
                raise CallError(f"the command {ending(status)}{_last_words(folder)}")
            case ("refused", number, cause):
                way_out = "Check that it is a program, or a script that is executable and begins with #!"
                if number == errno.ENOENT:
                    way_out = "Install it for every worker, or give its full path, or ./NAME if it is in the template"
                raise SetUpError(f"The simulator's program '{self.command[0]}' cannot be started: {cause}. {way_out}.")

    def fingerprint_parts(self) -> Iterator[object]:
        """What `fingerprint` covers. The timeout is not among it, since it changes no output."""
        yield self.command
        yield self._checksum or self._template_checksum()
        yield fingerprint(self.write) if callable(self.write) else repr([file.settings() for file in self.write])
        yield fingerprint(self.read) if callable(self.read) else self.read
        for word in self.command:
            if os.path.isabs(word) and word.lower().endswith(_SCRIPTS):
                with suppress(InputError):  # it may exist only where the workers are
                    yield input_checksum(word)

    def _template_checksum(self) -> str | None:
        return checksum_of(self.template, listing_of(self.template)) if self.template else None

    def for_a_run(self) -> Self:
        """A copy that holds the template to its present content."""
        pinned = copy(self)
        pinned._checksum = self._template_checksum()
        return pinned

    def check(self, grid: Domain, variables: tuple[str, ...], run: Path | None, labels: Labels | None = None) -> None:
        """Refuse a run within the template, and a format that cannot hold the field."""
        if self.template and run and run.resolve().is_relative_to(self.template):
            problem = "holds the run directory, which each call would copy. Give the input files a folder of their own."
            raise InputError(problem, "model.template")
        if callable(self.write) or grid.size > _LARGEST_TRIAL:
            return
        labels = labels or Labels(variables)
        ones = np.ones(grid.shape)
        field: Any = labelled(ones, grid, 0, labels=labels)
        if labels.variables:
            field = labelled_variables(dict.fromkeys(labels.variables, ones), grid, 0, labels=labels)
        with tempfile.TemporaryDirectory(prefix="ensemble-") as folder:
            for file in self.write:
                checked("model", lambda file: _write_file(file, field, Path(folder), grid), file)

    def record(self) -> dict[str, Any]:
        """What run.json holds of it, and a later launch must repeat."""
        files = None if callable(self.write) else [file.settings() for file in self.write]
        return {"command": self._portable_command, "template": {"sha256": self._checksum}, "write": files}


def _write_file(file: Any, field: Any, folder: Path, grid: Domain | None) -> None:
    """An export names the flags of its command in its errors. Here they are keys of `write`."""
    try:
        file.write(field, folder, grid)
    except InputError as error:
        if error.key:
            raise InputError(error.problem, f"write.{error.key.removeprefix('--')}") from None
        is_sentence = error.problem[0].isupper()
        problem = f"is '{file.file}'. {error.problem}" if is_sentence else error.problem
        raise InputError(problem, "write") from None


def _last_words(folder: Path) -> str:
    """The end of what the command has printed, which usually says why it failed."""
    for name in LOGS[::-1]:
        with suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _READ_BYTES))
            lines = [" ".join(line.split()) for line in log.read().decode(errors="replace").splitlines()]
            text = " / ".join([line for line in lines if line][-_QUOTED_LINES:])
            if text:
                text = "".join(filter(str.isprintable, text.replace(f"{folder}{os.sep}", "")))
                return f', and {name} ends with "{text[-_QUOTED_LETTERS:]}"'
    return ""
