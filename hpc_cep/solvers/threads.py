"""The threads that this process may use, and the ways in which kernels use them.

There is one unless a user asks for more. Small kernels always keep to one, since waking another
thread would cost more than it saves.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_WIDE_COLUMNS = 3000
_count = 1


def count() -> int:
    return _count


def set_count(threads: int) -> None:
    global _count
    _count = threads


def mapped(function: Callable[[T], R], items: list[T]) -> Iterable[R]:
    """Return the function's result for each item, in order, and worked out as they are asked for.

    Several threads work a few items ahead. That pays only if the function frees Python's lock.
    """
    return map(function, items) if _count == 1 or len(items) < 2 else _ahead(function, items)


def dense_algebra(columns: int) -> AbstractContextManager[Any]:
    """Let BLAS and LAPACK use all the threads meanwhile, if the matrices are this wide."""
    if _count == 1 or columns < _WIDE_COLUMNS:
        return nullcontext()
    limit: AbstractContextManager[Any] = _libraries().limit(limits=_count, user_api="blas")
    return limit


def _ahead(function: Callable[[T], R], items: list[T]) -> Iterator[R]:
    running = deque[Future[R]]()
    try:
        for item in items:
            running.append(_pool(_count).submit(function, item))
            if len(running) > 2 * _count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:  # no thread may go on writing once the caller has stopped asking
        for future in running:
            if not future.cancel():
                future.exception()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
