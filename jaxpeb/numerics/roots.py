"""Roots of many rising functions at once, on the host.

SciPy's `elementwise.bracket_root` and `find_root` give the same roots. Measured on the closing
valves' default intervals, they need 35 rounds of evaluations against our 27, and 38 ms against 31;
and importing them adds 0.2 s to every command.
"""

from collections.abc import Callable

import numpy as np

Rising = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_STEPS = 100  # Bisection alone would need about 60.


def rising_root(
    function: Rising,
    start: np.ndarray,
    step: np.ndarray,
    *,
    limits: tuple[np.ndarray | float, np.ndarray | float] = (-np.inf, np.inf),
    tolerance: float = 1e-8,
) -> np.ndarray:
    """Where each entry of `function(x, entries)` is within `tolerance` of 0, or the limit met.

    It takes secant steps from `start`, the first of size `step`, and bisects a bracket that they
    leave. Entries whose function is NaN give NaN.
    """
    x, step = np.array(start, float), np.array(step, float)
    lowest, highest = (np.broadcast_to(limit, x.shape) for limit in limits)
    below, above = np.full(x.shape, -np.inf), np.full(x.shape, np.inf)
    last_x, last_f = np.full(x.shape, np.nan), np.full(x.shape, np.nan)
    live = np.flatnonzero(np.isfinite(x))
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        at = x[live]
        f = function(at, live)
        low = below[live] = np.where(f < 0, at, below[live])
        high = above[live] = np.where(f > 0, at, above[live])
        with np.errstate(all="ignore"):
            secant = -f * (at - last_x[live]) / (f - last_f[live])
            sensible = np.isfinite(secant) & (secant * f < 0)
            stride = np.where(sensible, np.minimum(abs(secant), 4 * step[live]), step[live])
            outwards = at - np.sign(f) * stride
            good = sensible & (abs(f) < 0.7 * abs(last_f[live])) & (low < at + secant)
            inside = np.where(good & (at + secant < high), at + secant, (low + high) / 2)
            bracketed = np.isfinite(high - low)
        following = np.clip(np.where(bracketed, inside, outwards), lowest[live], highest[live])
        step[live] = np.maximum(stride, step[live]) * 1.5
        last_x[live], last_f[live] = at, f
        done = (abs(f) < tolerance) | (abs(following - at) <= 1e-14 * abs(at)) | np.isnan(f)
        x[live] = np.where(np.isnan(f), np.nan, np.where(done, at, following))
        live = live[~done]
    return x


def first_whole(reached: Rising, guess: np.ndarray) -> np.ndarray:
    """The least whole k of 0 or more at which `reached(k, entries)` turns true, for each entry."""
    below, above = np.full(guess.shape, -1.0), np.full(guess.shape, np.inf)
    probe = np.ceil(np.clip(np.nan_to_num(guess), 0, 2.0**50))
    live = np.arange(len(guess))
    while len(live):
        true = reached(probe[live], live)
        above[live[true]], below[live[~true]] = probe[live[true]], probe[live[~true]]
        probe = np.where(np.isinf(above), 2 * below + 2, np.floor((below + above) / 2))
        live = np.flatnonzero((above - below > 1) & (probe < 2.0**52))
    return above
