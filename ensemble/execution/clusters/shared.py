"""One cluster for several launches that may overlap."""

import contextvars
import threading
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial

from ensemble.core.errors import InputError, RunError
from ensemble.execution.clusters.cluster import SCALER


class SharedCluster:
    """It starts when the first launch has work for it, and grows with the sum of what they can keep busy."""

    def __init__(self, connection: AbstractContextManager[object]) -> None:
        self.failure: RunError | InputError | None = None  # it cannot start or grow, which no later launch tries again
        self._connection = connection
        self._is_started = False
        self._lock = threading.Lock()
        self._context = contextvars.copy_context()  # one thread starts the cluster, and another ends it
        self._ending = ExitStack()
        self._useful_slots: dict[object, int] = {}

    @contextmanager
    def serving(self) -> Iterator[None]:
        with self._in_turn():
            if not self._is_started:
                self._context.run(self._ending.enter_context, self._connection)
                self._is_started = True
        launch = object()
        token = SCALER.set(partial(self._scale, launch) if self._context.get(SCALER) else None)
        try:
            yield
        finally:
            SCALER.reset(token)
            with self._lock:
                self._useful_slots.pop(launch, None)

    def _scale(self, launch: object, useful_slots: int, workers: Collection[str]) -> None:
        scale = self._context.get(SCALER)
        assert scale
        with self._in_turn():
            self._useful_slots[launch] = useful_slots
            scale(sum(self._useful_slots.values()), workers)

    @contextmanager
    def _in_turn(self) -> Iterator[None]:
        with self._lock:
            if self.failure:
                raise self.failure
            try:
                yield
            except (RunError, InputError) as error:
                self.failure = error
                raise

    def close(self) -> None:
        with self._lock:
            self._context.run(self._ending.close)
