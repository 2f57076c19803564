"""Work in batches, here or on an executor."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import numpy as np

from .._base.arrays import Array
from .._base.progress import progress_bar

Item = TypeVar("Item")

# The numbers in one batch's stack of matrices. More would fall out of the processor's cache.
_NUMBERS = 100_000

# An executor gets at least this many batches, so that its workers share the load evenly.
_PARTS = 16

# Batches that wait at an executor hold their matrices, so only this many are sent ahead.
_AHEAD = 64


def split(
    items: Sequence[Item], sizes: Array, spread: bool, kinds: Sequence[Hashable] | None = None
) -> list[list[Item]]:
    """Batches of items of one kind, whose matrices have `sizes` numbers, the largest first."""
    most = min(_NUMBERS, sizes.sum() / _PARTS) if spread else _NUMBERS
    filling: dict[Hashable, tuple[list[Item], float]] = {}
    batches: list[list[Item]] = []
    for k in np.argsort(-sizes, kind="stable").tolist():
        kind = kinds[k] if kinds else None
        batch, held = filling.get(kind, ([], np.inf))
        if held + sizes[k] > most:
            batches.append(batch := [])
            held = 0
        batch.append(items[k])
        filling[kind] = batch, held + sizes[k]
    return batches


def _on_executor(
    function: Callable[..., Any], tasks: Iterable[Any], executor: Executor
) -> Iterator[Any]:
    waiting: deque[Future[Any]] = deque()
    try:
        for task in tasks:
            waiting.append(executor.submit(function, task))
            if len(waiting) > _AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def run(
    title: str,
    batches: list[list[Item]],
    prepare: Callable[[list[Item]], Any],
    function: Callable[[Any], Any],
    executor: Executor | None = None,
) -> Iterator[tuple[Item, Any]]:
    """Each item with its result. `function` solves what `prepare` makes of a batch."""
    tasks = map(prepare, batches)
    results = _on_executor(function, tasks, executor) if executor else map(function, tasks)
    with progress_bar(title, total=sum(map(len, batches))) as bar:
        for batch, found in zip(batches, results):
            yield from zip(batch, found)
            bar.update(len(batch))
