"""Run pieces on a Dask cluster. Results come back here, so workers need no shared disk."""

import collections
import contextlib
import logging
from collections.abc import Iterable, Iterator
from typing import Any

from jaxpeb.errors import InputError
from jaxpeb.numerics.threads import core_count
from jaxpeb.studies.pieces import Outcome, Piece, run_piece
from jaxpeb.studies.study import Run


def on_cluster(
    run: Run, pieces: Iterable[Piece], scheduler: str
) -> Iterator[tuple[Piece, Outcome]]:
    """Each piece with its outcome, in order. Dask runs a lost worker's pieces again."""
    with _client(scheduler) as client:
        # As a task and not as scattered data, so that it outlives the worker that holds it.
        shared = client.submit(_itself, run, pure=False)
        pending: collections.deque[Any] = collections.deque()
        for piece in pieces:
            pending.append((piece, client.submit(_run, shared, *piece, pure=False)))
            while len(pending) > 2 * max(sum(client.nthreads().values()), 1):
                oldest, future = pending.popleft()
                yield oldest, future.result()
        for oldest, future in pending:
            yield oldest, future.result()


def _itself(run: Run) -> Run:
    return run


def _run(run: Run, *piece: int) -> Outcome:
    return run_piece(run, Piece(*piece))


def local_cluster(workers: int) -> Any:
    """Worker processes on the loopback address, with no dashboard."""
    from distributed import LocalCluster

    # Dask serves its health pages even without a dashboard; the address keeps them on loopback.
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.ERROR,
    )


@contextlib.contextmanager
def _client(scheduler: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install jaxpeb with its `dask` extra.") from error
    with contextlib.ExitStack() as stack:
        address = (
            stack.enter_context(local_cluster(core_count())) if scheduler == "local" else scheduler
        )
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}: {error}. Give its address, such as "
                "tcp://HOST:8786, or `local`."
            ) from error
        yield client
