"""Run pieces on a Dask cluster. Results come back here, so workers need no shared disk."""

import collections
import contextlib
import logging
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from jaxpeb.errors import InputError, JaxpebError, JaxpebWarning
from jaxpeb.numerics.execution import devices
from jaxpeb.numerics.execution.threads import core_count
from jaxpeb.studies.execution.pieces import Outcome, Piece, run_piece
from jaxpeb.studies.run import Run

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster

PATIENCE = 20.0  # seconds without a worker; a crashed one is restarted well within them


def on_cluster(
    run: Run, pieces: Iterable[Piece], scheduler: str, with_rows: bool
) -> Iterator[tuple[Piece, Outcome]]:
    """Each piece with its outcome, in order. Dask runs a lost worker's pieces again."""
    with _client(scheduler) as client:
        # As a task and not as scattered data, so that it outlives the worker that holds it.
        shared, watch = client.submit(_itself, run, pure=False), _Watch(client)
        pending: collections.deque[tuple[Piece, Future]] = collections.deque()
        for piece in pieces:
            pending.append((piece, client.submit(_run, shared, with_rows, *piece, pure=False)))
            while len(pending) > 2 * max(watch.threads(), 1):
                oldest, future = pending.popleft()
                yield oldest, watch.result(future)
        for oldest, future in pending:
            yield oldest, watch.result(future)


class _Watch:
    """Waits for results, but not for ever once the workers are gone."""

    def __init__(self, client: "Client") -> None:
        self._client, self._had_workers, self._warned, self._seen = (
            client,
            False,
            False,
            time.monotonic(),
        )

    def threads(self) -> int:
        count = sum(self._client.nthreads().values())
        if count:
            self._had_workers, self._seen = True, time.monotonic()
        return count

    def result(self, future: "Future") -> Outcome:
        from distributed import KilledWorker

        advice = "With --out, what is stored is whole, and the same command resumes."
        while True:
            try:
                return future.result(timeout=min(PATIENCE, 1))
            except KilledWorker as error:
                raise JaxpebError(
                    f"Several workers died on the same piece, perhaps for lack of memory. {advice}"
                ) from error
            except TimeoutError:
                if future.status == "error":
                    raise
            if self.threads() or time.monotonic() - self._seen < PATIENCE:
                continue
            if self._had_workers:
                raise JaxpebError(f"The cluster has no worker left. Start some. {advice}")
            if not self._warned:  # They may be in a queue.
                warnings.warn(
                    "The cluster has no worker yet. Waiting.", JaxpebWarning, stacklevel=2
                )
                self._warned = True


def _itself(run: Run) -> Run:
    return run


def _run(run: Run, with_rows: bool, *piece: int) -> Outcome:
    return run_piece(run, Piece(*piece), with_rows=with_rows)


def worker_environments() -> list[dict[str, str]]:
    """For each local worker, its environment: one worker for each core, or else for each GPU."""
    if devices.on_cpu():
        return [{"JAX_PLATFORMS": "cpu"}] * core_count()
    visible = [x for x in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if x]
    cards = [device.local_hardware_id or 0 for device in devices.usable_devices()]
    # Memory on demand, since this process may already hold three quarters of a card.
    return [
        {
            "CUDA_VISIBLE_DEVICES": visible[i] if visible else str(i),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        for i in cards
    ]


def local_cluster(environments: list[dict[str, str]]) -> "LocalCluster":
    """Worker processes on the loopback address, with no dashboard."""
    from distributed import LocalCluster

    # Dask serves its health pages even without a dashboard; the address keeps them on loopback.
    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        memory_limit=1 / len(environments),
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.ERROR,
    )
    kind, options = cluster.new_spec["cls"], cluster.new_spec["options"]
    for i, environment in enumerate(environments):
        cluster.worker_spec[i] = {"cls": kind, "options": options | {"env": environment}}
    cluster.scale(len(environments))
    cluster.wait_for_workers(len(environments))
    return cluster


@contextlib.contextmanager
def _client(scheduler: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install jaxpeb with its `dask` extra.") from error
    with contextlib.ExitStack() as stack:
        address = (
            stack.enter_context(local_cluster(worker_environments()))
            if scheduler == "local"
            else scheduler
        )
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}: {error}. Give its address, such as "
                "tcp://HOST:8786, or `local`."
            ) from error
        yield client
