"""Run pieces on a Dask cluster. Results come back here, so workers need no shared disk."""

import collections
import contextlib
import logging
import os
import time
import warnings
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING

from jaxpeb.errors import InputError, JaxpebError, JaxpebWarning
from jaxpeb.numerics.execution import devices
from jaxpeb.numerics.execution.threads import core_count
from jaxpeb.studies.execution.pieces import Outcome, run_piece
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece, RemainingPieces

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster

PATIENCE = 20.0  # seconds without a worker; a crashed one is restarted well within them
# One to compute and one in waiting, so that no worker idles and few results are held.
_PIECES_PER_THREAD = 2
_QUEUED_THREADS = 16  # A round guess at those of a cluster whose workers have yet to start.
_ADVICE = "With --out, what is stored is whole, and the same command resumes."


def on_cluster(
    prepared: PreparedStudy, pieces: RemainingPieces, scheduler: str, *, keep_columns: bool
) -> Generator[tuple[Piece, Outcome], None, None]:
    """Each piece with its outcome, in order. Dask runs a lost worker's pieces again."""
    with _client(scheduler) as client:
        from jaxpeb.studies.execution.shipping import pack  # It needs a package of Dask's.

        # As a task and not as scattered data, so that it outlives the worker that holds it.
        shared = client.submit(_identity, pack(prepared, pieces), pure=False)
        workers = _Workers(client)
        pending: collections.deque[tuple[Piece, Future]] = collections.deque()
        for piece in pieces.in_at_least(
            _PIECES_PER_THREAD * (workers.threads() or _QUEUED_THREADS)
        ):
            submitted = client.submit(_run_on_worker, shared, keep_columns, *piece, pure=False)
            pending.append((piece, submitted))
            while len(pending) > _PIECES_PER_THREAD * max(workers.threads(), 1):
                oldest, future = pending.popleft()
                yield oldest, workers.wait_for(future)
        for oldest, future in pending:
            yield oldest, workers.wait_for(future)


class _Workers:
    """Waits for results, but not for ever once the workers are gone."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._had_any = False
        self._last_seen = time.monotonic()
        self._warned = False

    def threads(self) -> int:
        """How many threads the workers have at this moment."""
        count = sum(self._client.nthreads().values())
        if count:
            self._had_any = True
            self._last_seen = time.monotonic()
        return count

    def wait_for(self, future: "Future") -> Outcome:
        """The result of `future`. Each second, it looks whether any worker is left."""
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=min(PATIENCE, 1))
            except KilledWorker as error:
                raise JaxpebError(
                    f"Several workers died on the same piece, perhaps for lack of memory. {_ADVICE}"
                ) from error
            except TimeoutError:
                if future.status == "error":  # The piece itself raised it.
                    raise
            if self.threads() or time.monotonic() - self._last_seen < PATIENCE:
                continue
            if self._had_any:
                raise JaxpebError(f"The cluster has no worker left. Start some. {_ADVICE}")
            if not self._warned:  # They may be in a queue.
                warnings.warn(
                    "The cluster has no worker yet. Waiting.", JaxpebWarning, stacklevel=2
                )
                self._warned = True


def _identity(packed: bytes) -> bytes:
    return packed


def _run_on_worker(
    packed: bytes, keep_columns: bool, scenario: int, first: int, stop: int
) -> Outcome:
    from jaxpeb.studies.execution.shipping import unpack

    return run_piece(unpack(packed), Piece(scenario, first, stop), keep_columns=keep_columns)


def worker_environments() -> list[dict[str, str]]:
    """For each local worker, its environment: one worker for each core, or else for each GPU."""
    if devices.on_cpu():
        return [{"JAX_PLATFORMS": "cpu"}] * core_count()
    visible = [card for card in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if card]
    environments = []
    for device in devices.usable_devices():
        position = device.local_hardware_id or 0  # among the visible cards
        card = visible[position] if visible else str(position)
        # Memory on demand, since this process may already hold three quarters of a card.
        environments.append(
            {"CUDA_VISIBLE_DEVICES": card, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        )
    return environments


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
    worker_class = cluster.new_spec["cls"]
    options = cluster.new_spec["options"]
    for i, environment in enumerate(environments):
        cluster.worker_spec[i] = {"cls": worker_class, "options": options | {"env": environment}}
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
        address: str | LocalCluster = scheduler
        if scheduler == "local":
            address = stack.enter_context(local_cluster(worker_environments()))
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}: {error}. Give its address, such as "
                "tcp://HOST:8786, or `local`."
            ) from error
        yield client
