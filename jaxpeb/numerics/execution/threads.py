"""Spread independent blocks of work over the local cores or devices."""

import collections
import contextvars
import itertools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Self, TypeVar, overload

import jax

from jaxpeb.errors import check_whole
from jaxpeb.numerics.execution.devices import chosen_device, usable_devices

Item = TypeVar("Item")
Result = TypeVar("Result")
Owner = TypeVar("Owner")
Cached = TypeVar("Cached")

# Two threads for each core or GPU, so that one can run a kernel while the other waits for Python's
# global lock.
_THREADS_PER_PROCESSOR = 2
# Items begun ahead of the one that is awaited, so that no thread is idle and memory stays level.
_AHEAD_PER_THREAD = 2


class _Worker(threading.local):
    """Whether this thread is inside the work of `in_parallel`, and the device that it was given."""

    busy = False
    device: jax.Device | None = None


_worker = _Worker()


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def idle_cores() -> int:
    """The cores over which `in_parallel` would spread work now."""
    return 1 if _worker.busy else core_count()


def in_parallel(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`work(item)` for each item, in order, on every core and with only a few results held.

    Threads take the usable devices in turn, and keep the caller's choice of engine. A call from
    inside `work` stays in the thread that made it.
    """
    devices = usable_devices()
    count = _usual_threads(devices) if threads is None else check_whole("threads", threads)
    remaining = iter(items)
    first_two = list(itertools.islice(remaining, 2))
    every = itertools.chain(first_two, remaining)
    # A single item leaves the cores to any call from inside it, unless one thread was asked for.
    if _worker.busy or (len(first_two) < 2 and count > 1):
        yield from map(work, every)
    elif count == 1:
        for item in every:
            yield _without_threads(work, item)
    else:
        yield from _on_threads(work, every, count, devices)


def _usual_threads(devices: list[jax.Device]) -> int:
    if devices[0].platform == "cpu":
        return max(_THREADS_PER_PROCESSOR * core_count(), len(devices))
    return _THREADS_PER_PROCESSOR * len(devices)


def _without_threads(work: Callable[[Item], Result], item: Item) -> Result:
    """`work(item)`, inside which `in_parallel` starts no threads either."""
    _worker.busy = True
    try:
        return work(item)
    finally:
        _worker.busy = False


def _on_threads(
    work: Callable[[Item], Result], items: Iterable[Item], count: int, devices: list[jax.Device]
) -> Iterator[Result]:
    """Each thread keeps one device, and each item runs in a copy of the caller's context."""
    default_suffices = len(devices) == 1 and chosen_device() is None
    turns = itertools.cycle(devices)

    def take_device() -> None:
        _worker.device = next(turns)
        _worker.busy = True

    def run(item: Item) -> Result:
        if default_suffices:
            return work(item)
        with jax.default_device(_worker.device):
            return work(item)

    pool = ThreadPoolExecutor(count, initializer=take_device)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(contextvars.copy_context().run, run, item))
            if len(pending) > _AHEAD_PER_THREAD * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class unshared_cache(Generic[Owner, Cached]):
    """`functools.cached_property` for an object that one thread owns.

    Before Python 3.12 that has one lock for all instances, which makes the threads take turns.
    """

    def __init__(self, compute: Callable[[Owner], Cached]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    @overload
    def __get__(self, instance: None, _: type | None = None) -> Self: ...

    @overload
    def __get__(self, instance: Owner, _: type | None = None) -> Cached: ...

    def __get__(self, instance: Owner | None, _: type | None = None) -> Cached | Self:
        if instance is None:
            return self
        value = self._compute(instance)
        vars(instance)[self._compute.__name__] = value  # From here on it hides this descriptor.
        return value


class Once(Generic[Cached]):
    """Values that one thread makes while the others wait. A pickled copy begins empty."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Cached] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Once, ()

    def get(self, make: Callable[[], Cached], key: Hashable = None) -> Cached:
        """What `make()` gave the first time that this `key` was asked for."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return self._values[key]
