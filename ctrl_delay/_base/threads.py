"""One BLAS thread for work on many small matrices.

numpy, scipy and slycot each bring a thread pool. When calls alternate between them, the idle
threads of one spin while the other works, which made a simulation thirty times slower.
"""

import functools
import threading
from contextlib import AbstractContextManager, ContextDecorator, ExitStack, nullcontext

from threadpoolctl import ThreadpoolController

# From this many states on, one factorization is long enough to gain from several threads.
_LARGE = 400


@functools.cache
def _pools() -> ThreadpoolController:
    """The loaded libraries, which take milliseconds to find."""
    return ThreadpoolController()


class _Calls(threading.local):
    """What each of a thread's nested calls has to undo."""

    def __init__(self) -> None:
        self.undo: list[ExitStack] = []


class _OneThread(ContextDecorator):
    """One call at a time holds the limit, and lifts it as it leaves.

    Only the thread that set a limit can lift it, so it is never handed on. Calls that overlap
    with the holder share its limit, and the next call to start after it takes over.
    """

    def __init__(self) -> None:
        self._held = threading.Lock()
        self._calls = _Calls()

    def __enter__(self) -> None:
        with ExitStack() as undo:
            if self._held.acquire(blocking=False):
                undo.callback(self._held.release)
                undo.enter_context(_pools().limit(limits=1, user_api="blas"))
            self._calls.undo.append(undo.pop_all())

    def __exit__(self, *exception: object) -> None:
        self._calls.undo.pop().close()


one_thread = _OneThread()


def threads_for(nstates: int) -> AbstractContextManager[None]:
    """One thread, unless the matrices are large."""
    return one_thread if nstates < _LARGE else nullcontext()
