"""Carry a study to a cluster's workers, with the user's code as it is here and now.

Pickling names a function of an importable module, and a worker then imports that afresh. It would
miss a global that was set at run time. So the user's modules travel by value. What can still
differ, such as the environment, shows when each worker computes a few known replicates again.
"""

import functools
import pickle
import threading
from typing import NamedTuple

import cloudpickle

from jaxpeb.errors import InputError
from jaxpeb.studies.execution.pieces import run_piece
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.repeating import beginning, first_difference, sample_of
from jaxpeb.studies.execution.schedule import Piece, RemainingPieces
from jaxpeb.studies.own_code.calls import own_modules
from jaxpeb.studies.summaries.moments import ReplicateColumns

# Of each scenario that is checked. A round choice, below a folder's, as every worker repeats them.
_KNOWN_REPLICATES = 8

_unpacking = threading.Lock()


class _Cargo(NamedTuple):
    """A study, with the columns that a few of its replicates have here."""

    prepared: PreparedStudy
    known: dict[Piece, list[ReplicateColumns]]


def pack(prepared: PreparedStudy, pieces: RemainingPieces) -> bytes:
    """What `unpack` makes the same study of."""
    known = {}
    if prepared.own_things:
        for piece in sample_of(list(pieces)):
            few = beginning(piece, _KNOWN_REPLICATES)
            known[few] = run_piece(prepared, few, keep_columns=True).columns
    cargo = _Cargo(prepared, known)

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [x for x in own_modules(prepared.own_things) if x.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(cargo)
    except (TypeError, pickle.PicklingError):  # A module holds such a thing as a lock.
        pass
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return cloudpickle.dumps(cargo)


def unpack(packed: bytes) -> PreparedStudy:
    """On a worker: the study, once it has given the known replicates again."""
    with _unpacking:
        return _unpack_once(packed)


@functools.lru_cache(4)  # the studies that share a worker at one time; a round choice
def _unpack_once(packed: bytes) -> PreparedStudy:
    prepared, known = pickle.loads(packed)
    for piece, columns in known.items():
        if difference := first_difference(prepared, piece, columns):
            raise InputError(
                f"On a worker, your own code gives other values for {difference} than it does "
                "here. It reads something that the workers lack, or it draws random numbers other "
                "than the replicate's. Pass it its settings with functools.partial."
            )
    return prepared
