"""Settings of the whole process that several threads may need at overlapping times."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class SharedSetting:
    """Undoes a setting when its last user leaves. If each undid its own, the first to leave would rob the others."""

    def __init__(self) -> None:
        self._users = 0
        self._undoing = ExitStack()
        self._renew_lock()
        if hasattr(os, "register_at_fork"):  # another thread may hold the lock while a model forks
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def held(self, make: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
        """`make()` gives a context that makes the setting, and restores what was there before."""
        with self._lock:
            self._undoing.enter_context(make())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undoing.close()
