"""Plots that say where to act, and when."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxpeb.data.costs import cost_rules, failure_costs
from jaxpeb.errors import InputError, check_whole
from jaxpeb.inference.cautions import warn
from jaxpeb.reporting.plots.fonts import with_fallback_fonts
from jaxpeb.reporting.plots.style import BLUE, ORANGE, axes, label
from jaxpeb.results.groups import Fits
from jaxpeb.results.overhaul import Overhaul
from jaxpeb.results.units import per, span, titled


def pareto(fits: Fits, ax: Axes | None = None, *, most: int = 12, by: str | None = None) -> Axes:
    """The failures of the `most` commonest modes and of the rest, with their running share.

    `by` names a column such as a cost or a downtime, whose sums then rank them instead. A blank
    counts as the mean of its mode, and a credit lowers the sum; either brings a warning.

    Example:
        >>> import jaxpeb as peb
        >>> log = {"time": [2, 5, 7, 10], "event": [1, 1, 1, 0]}
        >>> log["mode"] = ["seal", "leak", "seal", ""]
        >>> ax = pareto(peb.fit_by_mode(peb.read_fleet(log), "mode", "constant"))
    """
    modes = []
    for name, part in fits.fleets.items():
        amounts = part.failures if by is None else failure_costs(part, by, fits.fleet)
        modes.append((label(name, 20), float(amounts.sum())))
    if by is not None:
        warn(cost_rules(fits.fleet, by, fits.column))
    modes.sort(key=lambda mode: -mode[1])
    rest = modes[check_whole("most", most) :]
    bars = modes[:most]
    if rest:
        bars.append((f"{len(rest)} others", sum(count for _, count in rest)))
    names, counts = zip(*bars, strict=True)
    total = sum(counts)
    if not total > 0:
        raise InputError(f"{by} adds up to {total:g}, so it gives no shares to rank.")
    x = np.arange(len(names))
    ax = axes(ax)
    ax.bar(x, counts, color=BLUE)
    ax.plot(x, np.cumsum(counts), "o-", color=ORANGE, markersize=4, linewidth=1)
    ax.set_xticks(x, names, rotation=30, ha="right", rotation_mode="anchor")
    ax.set(xlabel=label(fits.column), ylabel="Failures" if by is None else f"Total {label(by)}")
    ax.locator_params(axis="y", integer=by is None)

    def to_percent(count: ArrayLike) -> np.ndarray:
        return np.asarray(count) * 100 / total

    def to_count(percent: ArrayLike) -> np.ndarray:
        return np.asarray(percent) * total / 100

    ax.secondary_yaxis("right", (to_percent, to_count), ylabel="Running share, %")
    return with_fallback_fonts(ax)


def cost_curve(plan: Overhaul, ax: Axes | None = None) -> Axes:
    """The fleet's cost per unit of time against the age of overhaul, with its band.

    Example:
        >>> import jaxpeb as peb
        >>> ax = cost_curve(peb.fit(peb.datasets.load("aircon"), "power-law").overhaul(1, 3))
    """
    ax = axes(ax)
    curve = plan.curve
    best = plan.age["estimate"]
    centre = best
    if not np.isfinite(best):
        # Centre it where the repairs have cost as much as the overhaul.
        cost_of_cycle = curve["cost_rate"] * curve.index
        centre = curve.index[np.argmin(abs(np.log(cost_of_cycle / (2 * plan.overhaul_cost))))]
    part = curve.loc[centre / 5 : 3.5 * centre]
    ax.fill_between(
        part.index,
        part["lower"],
        part["upper"],
        color=BLUE,
        alpha=0.15,
        linewidth=0,
        label=f"{plan.level * 100:g}% band",
    )
    ax.plot(part["cost_rate"], color=BLUE, label="At the fitted parameters")
    if np.isfinite(best):
        ax.plot(
            best,
            plan.cost_rate["estimate"],
            "o",
            color=ORANGE,
            label=f"Least, at {span(best, plan.time_unit)}",
        )
    ax.set(
        xlabel=titled("Age at overhaul", plan.time_unit),
        ylabel=f"Cost per system {per(plan.time_unit)}",
        xlim=(0, None),
        ylim=(0, 1.2 * part["cost_rate"].max()),
    )
    ax.legend(frameon=False, loc="upper center")
    return with_fallback_fonts(ax)
