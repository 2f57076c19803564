"""One BLAS thread for work on many small matrices.

numpy, scipy and slycot each bring a thread pool. When calls alternate between them, the idle
threads of one spin while the other works, which made a simulation thirty times slower.
"""

import threading
from contextlib import AbstractContextManager, ContextDecorator, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

# From this many states on, one factorization is long enough to gain from several threads.
_LARGE = 400


class _OneThread(ContextDecorator):
    """The limit is on the whole process, so the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._pools: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._pools = self._pools or ThreadpoolController()
                self._limit = self._pools.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


one_thread = _OneThread()


def threads_for(nstates: int) -> AbstractContextManager[None]:
    """One thread, unless the matrices are large."""
    return one_thread if nstates < _LARGE else nullcontext()
