"""A fleet's records on the clock of its overhauls or replacements, which set the age back to 0."""

from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import Actions, Fleet, failure_windows


def since_overhaul(fleet: Fleet) -> Fleet:
    """`fleet` with each age counted from its system's last preventive action.

    A system keeps all its lives, so that they share its frailty. Its windows are then in the order
    of the calendar and overlap in age. A likelihood under minimal repair only adds over windows, so
    it can read them; whatever follows a system along its ages cannot.
    """
    restarted, _ = _since(fleet, fleet.actions)
    return restarted


def with_replacements(fleet: Fleet, replacements: Actions) -> Fleet:
    """`fleet` with each replaced system retired, and a new one of age 0 in its place.

    The lives of an id are numbered, as "P1 #1" and "P1 #2". Any never observed is left out.
    """
    restarted, earlier = _since(fleet, replacements)
    # A life is a system with the number of its replacements so far.
    lives, owner = np.unique(restarted.owner + 1j * earlier, return_inverse=True)
    system = lives.real.astype(np.int64)
    number = lives.imag.astype(np.int64)
    last_replacement = np.searchsorted(replacements.system, system) + number - 1
    origin = np.where(number > 0, replacements.time[last_replacement], 0)
    was_replaced = np.append(np.diff(system) == 0, False)

    names = fleet.names[system]
    for i in np.flatnonzero(was_replaced | (number > 0)):
        names[i] = f"{names[i]} #{number[i] + 1}"
    actor, acted = fleet.actions
    life = np.searchsorted(system + 1j * origin, actor + 1j * acted, side="right") - 1
    calendar = fleet.calendar
    return replace(
        restarted,
        names=names,
        layout="start-stop" if restarted.start.any() or len(owner) > len(lives) else "events",
        owner=owner,
        retired=was_replaced | fleet.retired[system],
        actions=Actions(life, acted - origin[life]),
        calendar=calendar and calendar._replace(in_service=calendar.day(system, origin)),
    )


def _since(fleet: Fleet, restarts: Actions) -> tuple[Fleet, np.ndarray]:
    """`fleet` on the clock of these `restarts`, and how many each window's system has had."""
    assert fleet.times is not None
    actor, acted = restarts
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
    restarted = replace(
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
    return restarted, previous + 1 - np.searchsorted(actor, owner)
