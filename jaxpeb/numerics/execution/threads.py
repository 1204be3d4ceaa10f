"""Spread independent blocks of work over the local cores or devices."""

import collections
import contextvars
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax

from jaxpeb.errors import check_whole
from jaxpeb.numerics.execution.devices import chosen_device, usable_devices

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()
Cached = TypeVar("Cached")


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def idle_cores() -> int:
    """The cores over which `in_parallel` would spread work now."""
    return 1 if getattr(_worker, "busy", False) else core_count()


def in_parallel(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`work(item)` for each item, in order, on every core and with only a few results held.

    Threads take the usable devices in turn, and keep the caller's choice of engine. A call from
    inside `work` runs in its own thread.
    """
    devices, chosen = usable_devices(), chosen_device()
    # Two a core, so that one can run a kernel while the other waits for the interpreter.
    usual = (
        max(2 * core_count(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    )
    count = usual if threads is None else check_whole("threads", threads)
    remaining = iter(items)
    first = list(itertools.islice(remaining, 2))
    if getattr(_worker, "busy", False) or (len(first) < 2 and count > 1):
        yield from map(work, itertools.chain(first, remaining))
        return
    if count == 1:
        yield from (_alone(work, item) for item in itertools.chain(first, remaining))
        return
    turns = itertools.cycle(devices)

    def take_device() -> None:
        _worker.device, _worker.busy = next(turns), True

    def run(item: Item) -> Result:
        if len(devices) == 1 and chosen is None:
            return work(item)
        with jax.default_device(_worker.device):
            return work(item)

    pool = ThreadPoolExecutor(count, initializer=take_device)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in itertools.chain(first, remaining):
            pending.append(pool.submit(contextvars.copy_context().run, run, item))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _alone(work: Callable[[Item], Result], item: Item) -> Result:
    _worker.busy = True
    try:
        return work(item)
    finally:
        _worker.busy = False


class unshared_cache(Generic[Cached]):
    """`functools.cached_property` for an object that one thread owns.

    Before Python 3.12 that has one lock for all instances, which makes the threads take turns.
    """

    def __init__(self, compute: Callable[[Any], Cached]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, _: type | None = None) -> Cached:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
