"""What all kinds of cluster have in common."""

import importlib.util
import logging
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, RunError, shown
from ensemble.core.parameters import Parameters, whole
from ensemble.execution.interrupt import Interrupt

# One task runs on each core, so the libraries that a model calls must not start threads of their own.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# With dask's own setting, glibc returns each block's memory to the system and has to fetch it again for the next.
_KEPT_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
# Dask pauses a worker at 80 % of its memory until spilling results to disk has freed some. Here the memory belongs to
# the sampler and the model, so the pause would never end. Dask still restarts a worker that reaches 95 %.
# A worker's web pages are switched off because they have no password.
WORKER_CONFIG: dict[str, object] = {"distributed.worker.memory.pause": False, "distributed.worker.http.routes": []}
_CLOSING_SECONDS = 10
_LEAST_MEMORY = 2e8  # bytes, about what an idle worker takes
_NOISY_LOGGERS = ("distributed", "distributed.client", "distributed.gc", "tornado", "tornado.application", "asyncio")

# Resizes a cluster. The driver calls it twice a second, with the number of tasks that are worth running at once and the
# names of the connected workers. It may raise `RunError`.
Scaler = Callable[[int, Collection[str]], None]
SCALER: ContextVar[Scaler | None] = ContextVar("scaler", default=None)


def dask_variables(config: Mapping[str, object]) -> dict[str, str]:
    """Dask settings as the environment variables that dask reads them from."""
    return {"DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value) for key, value in config.items()}


def matching(pattern: str, wanted: str) -> Callable[[object], str]:
    """A check that a value is text of this pattern. `wanted` describes the pattern in the error."""

    def check(value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int) or not re.fullmatch(pattern, str(value)):
            raise InputError(f"is {shown(value)}. Give {wanted}.")
        return str(value)

    return check


def _memory(value: object) -> int:
    from dask.utils import parse_bytes

    with suppress(ValueError, OverflowError):
        count = parse_bytes(value) if isinstance(value, str) else 0
        if count >= _LEAST_MEMORY:
            return count
    raise InputError(f"is {shown(value)}. Give 200MB or more, with its unit, as in 16GB.")


def _environment(value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError("is not a table. Give names and values, as in { TZ: UTC }.")
    for name, setting in value.items():
        if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", str(name)):
            raise InputError(f"has the name {shown(name)}. Use letters, digits and underscores.")
        if isinstance(setting, bool) or not isinstance(setting, str | int) or "\0" in str(setting):
            raise InputError("is not text. Put its value in quotes.", str(name))
    return {str(name): str(setting) for name, setting in value.items()}


Amount = Annotated[int, PlainValidator(whole(1, 100_000))]
Memory = Annotated[int, PlainValidator(_memory)]


class Cluster(Parameters, ABC):
    """The settings of a cluster file. Each kind of cluster adds its own keys, and knows how to start itself."""

    synonyms = {"n_workers": "workers", "jobs": "workers", "threads": "cores", "env": "environment"}

    cores: Amount = 1
    environment: Annotated[dict[str, str], PlainValidator(_environment)] = {}

    @property
    def variables(self) -> dict[str, str]:
        """The workers' environment."""
        return _ONE_THREAD | _KEPT_MEMORY | dask_variables(WORKER_CONFIG) | self.environment

    @property
    @abstractmethod
    def slots(self) -> int:
        """The most tasks that run at once."""

    def script(self) -> str | None:
        """The job script or manifest that would be submitted. Nothing is written or contacted."""
        return None

    def check_machine(self) -> None:
        """Raise `InputError` if the cluster cannot be started from this machine."""

    @abstractmethod
    def running(self, interrupt: Interrupt) -> AbstractContextManager[object]:
        """A context that starts the cluster, makes it dask's active one, and shuts it down at the end."""


class GrowingCluster(Cluster):
    """A cluster that asks for as many workers as the remaining work can keep busy.

    Dask's adaptive scaling cannot do this, because the scheduler is given only a few tasks for each worker at a time.
    """

    workers: Amount
    min_workers: Amount = 1
    memory: Memory

    @model_validator(mode="after")
    def _bounds_are_in_order(self) -> Self:
        if self.min_workers > self.workers:
            raise InputError(f"is {self.min_workers}, but workers is {self.workers}. Give at most that.", "min_workers")
        return self

    @property
    def slots(self) -> int:
        return self.workers * self.cores

    def workers_for(self, tasks: int) -> int:
        return max(self.min_workers, min(self.workers, math.ceil(tasks / self.cores)))


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            way_out = f'Install it from the project\'s folder with: pip install ".[{extra}]"'
            raise InputError(f"is {extra}, which needs {module.replace('_', '-')}. {way_out}", "kind")


@contextmanager
def starting(what: str) -> Iterator[None]:
    """Report any library's error inside the block as "Cannot {what}", without a traceback."""
    try:
        yield
    except (RunError, InputError):
        raise
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise RunError(f"Cannot {what}: {cause}. Check its settings, and run again; finished work is kept.") from None


def is_logging_configured() -> bool:
    import dask.config

    return bool(dask.config.get("logging", None) or dask.config.get("distributed.logging", None))


def silence_dask() -> None:
    """Dask logs a traceback for every broken connection, even at a normal exit. The driver reports real failures."""
    import distributed  # noqa: F401 (it adds its handlers when it is imported)

    if not is_logging_configured():
        for logger in map(logging.getLogger, _NOISY_LOGGERS):
            logger.handlers = [logging.NullHandler()]
            logger.propagate = False


@contextmanager
def connected(cluster: Any, scaler: Scaler | None = None) -> Iterator[Any]:
    """A client of a dask cluster, or of the scheduler at an address."""
    import distributed

    silence_dask()
    with starting(f"reach the scheduler at {getattr(cluster, 'scheduler_address', cluster)}"):
        client = distributed.Client(cluster)
    token = SCALER.set(scaler)
    try:
        yield client
    finally:
        SCALER.reset(token)
        with suppress(Exception):  # its scheduler may be gone
            client.close(timeout=_CLOSING_SECONDS if client.status == "running" else 1)
