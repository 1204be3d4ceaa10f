"""A fleet's records on the clock of its overhauls, each of which sets the age back to 0."""

from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import Actions, Fleet, failure_windows


def since_overhaul(fleet: Fleet) -> Fleet:
    """`fleet` with each age counted from its system's last preventive action.

    A system keeps all its lives, so that they share its frailty. Its windows are then in the order
    of the calendar and overlap in age. A likelihood under minimal repair only adds over windows, so
    it can read them; whatever follows a system along its ages cannot.
    """
    assert fleet.times is not None
    actor, acted = fleet.actions
    # Complex numbers sort by their real part first: by system or window, and then by time.
    actions = actor + 1j * acted

    # Each window starts a piece, and so does each action within it or at its stop.
    first = np.searchsorted(actions, fleet.owner + 1j * fleet.start, side="right")
    last = np.searchsorted(actions, fleet.owner + 1j * fleet.stop, side="right")
    window = np.repeat(np.arange(len(fleet.owner)), last - first + 1)
    within_window = np.arange(len(window)) - np.searchsorted(window, window)
    owner = fleet.owner[window]

    previous = first[window] + within_window - 1  # the last action before each piece
    is_own = (previous >= 0) & (actor[previous] == owner)
    origin = np.where(is_own, acted[previous], 0)
    start = np.maximum(fleet.start[window], origin)
    is_last = within_window == (last - first)[window]
    stop = np.where(is_last, fleet.stop[window], np.roll(start, -1))

    # A failure at the time of an action comes before it.
    piece = np.searchsorted(window + 1j * stop, failure_windows(fleet) + 1j * fleet.times)
    return replace(
        fleet,
        layout="start-stop",
        owner=owner,
        start=start - origin,
        stop=stop - origin,
        counts=np.bincount(piece, minlength=len(window)),
        times=fleet.times - origin[piece],
        columns={name: column[window] for name, column in fleet.columns.items()},
        actions=Actions.none(),
        calendar=None,
    )
