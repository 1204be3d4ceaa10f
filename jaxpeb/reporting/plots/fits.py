"""Plots of a fleet and its fit."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import offset_copy

from jaxpeb.data.fleet import Fleet, check_fleet, failure_windows
from jaxpeb.errors import check_whole, unknown
from jaxpeb.inference.cumulative import cumulative_columns
from jaxpeb.inference.curves import fitted_cumulative, profile_curve, rate_densities
from jaxpeb.inference.forecasts.systems import SystemMethod, counted_systems, system_table
from jaxpeb.inference.intervals.methods import normal_quantile
from jaxpeb.reporting.plots.fonts import with_fallback_fonts
from jaxpeb.reporting.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    LIGHT_GREY,
    ORANGE,
    ROW_FONT_SIZE,
    ROW_LETTERS,
    as_ratios,
    axes,
    label,
)
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.groups import Fits
from jaxpeb.results.tables import number
from jaxpeb.results.units import per, titled

_MOST_STEPS = 2000  # of one curve: about two for each pixel across a figure of the report
# Round choices, for the eye.
_WIDE = 100  # Positive values that span more than this factor get a logarithmic axis.
_SMALL_Q = 0.02  # An estimate of q below this would vanish against a linear axis's end.


def events(fleet: Fleet, ax: Axes | None = None, *, most: int = 40) -> Axes:
    """Each system's windows and failures, for the `most` systems with most failures.

    Example:
        >>> import jaxpeb as peb
        >>> ax = events(peb.datasets.load("closing-valves"), most=20)
    """
    shown = _top(check_fleet(fleet).failures, most, in_order=True)
    ax = axes(ax)
    row = np.full(len(fleet), -1)
    row[shown] = np.arange(len(shown))
    windows = np.flatnonzero(row[fleet.owner] >= 0)
    y = row[fleet.owner[windows]]
    start = fleet.start[windows]
    stop = fleet.stop[windows]
    ax.hlines(y, start, stop, color=LIGHT_GREY, linewidth=1.5)
    if fleet.times is None:
        counts = fleet.counts[windows]
        ax.plot(stop, y, "|", color=GREY)
        ax.scatter((start + stop) / 2, y, 90 * counts / max(counts.max(), 1), ORANGE, zorder=3)
        ax.set_xlabel(
            f"{titled('Exposure' if fleet.layout == 'counts' else 'Age', fleet.time_unit)}; the "
            f"largest dot is {counts.max():,} failures"
        )
    else:
        failed = row[fleet.owner[failure_windows(fleet)]]
        ax.plot(fleet.times[failed >= 0], failed[failed >= 0], "x", color=ORANGE, markersize=5)
        ax.set_xlabel(titled("Age", fleet.time_unit))
    _name_rows(ax, fleet, shown, "most failures")
    return with_fallback_fonts(ax)


def cumulative(
    source: Fit | Fleet | Fits,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    cost: str | None = None,
) -> Axes:
    """Nelson's mean cumulative function with its robust band, against the fit if there is one.

    Groups or modes are overlaid, up to the six with most failures. `cost` names a column to add up.

    Example:
        >>> import jaxpeb as peb
        >>> ax = cumulative(peb.fit(peb.datasets.load("aircon"), "power-law+gamma"))
    """
    fleet = source.fleet if isinstance(source, Fit | Fits) else check_fleet(source)
    ax = axes(ax)
    title = None
    if isinstance(source, Fits):
        ranked = sorted(source.fleets.items(), key=lambda part: -part[1].failures.sum())
        for (name, part), colour in zip(ranked, COLOURS, strict=False):
            _observed(ax, part, level, cost, colour, label(name))
        title = label(source.column)
        if len(ranked) > len(COLOURS):
            title += f" ({len(COLOURS)} of {len(ranked)})"
    else:
        _observed(ax, fleet, level, cost, BLUE, "Observed", band_label=f"{level * 100:g}% band")
    if isinstance(source, Fit) and cost is None:
        ax.plot(
            *fitted_cumulative(fitted_of(source)),
            color=ORANGE,
            label=f"Fitted {label(source.model.name)}",
        )
    ax.set(
        xlabel=titled("Age", fleet.time_unit), ylabel=f"Mean {label(cost or 'failures')} per system"
    )
    # The band of a few systems can dwarf the curves.
    highest = max(np.nanmax(np.asarray(line.get_ydata())) for line in ax.lines)
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * highest or 1))
    ax.legend(frameon=False, loc="upper left", title=title)
    return with_fallback_fonts(ax)


def _observed(
    ax: Axes,
    fleet: Fleet,
    level: float,
    cost: str | None,
    colour: str,
    curve_label: str,
    band_label: str | None = None,
) -> None:
    """Draw one fleet's mean cumulative function, with its band.

    Exact times give steps, and counts straight lines. A long curve is thinned evenly.
    """
    table = cumulative_columns(fleet, level, cost)
    steps = len(table["time"])
    rows = np.unique(np.linspace(0, steps - 1, min(steps, _MOST_STEPS)).astype(int))
    time = np.concatenate([[fleet.start.min()], table["time"][rows], [fleet.stop.max()]])

    def at_times(column: str) -> np.ndarray:
        """It starts at 0, and stays level after the last failure."""
        values = np.append(0, table[column][rows])
        return np.append(values, values[-1])

    mcf, lower, upper = map(at_times, ("mcf", "lower", "upper"))
    step: Literal["post"] | None = None if fleet.times is None else "post"
    ax.fill_between(
        time, lower, upper, step=step, color=colour, alpha=0.15, linewidth=0, label=band_label
    )
    ax.plot(
        time, mcf, drawstyle="steps-post" if step else "default", color=colour, label=curve_label
    )


def forest(
    fit: Fit,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    method: SystemMethod | None = None,
    most: int = 30,
) -> Axes:
    """The `most` highest rates of systems in service, beside the classical estimates.

    Example:
        >>> import jaxpeb as peb
        >>> ax = forest(peb.fit(peb.datasets.load("aircon"), "constant+gamma"))
    """
    table = system_table(fitted_of(fit), level, method)
    ax = axes(ax)
    counted = np.flatnonzero(counted_systems(fit.fleet))
    unit = fit.fleet.time_unit
    shown = counted[_top(table["estimate"][counted], most, in_order=False)]
    part = {name: column[shown] for name, column in table.items()}
    y = np.arange(len(shown))
    if "classical" in part:
        ax.hlines(
            y + 0.2, part["classical_lower"], part["classical_upper"], color=LIGHT_GREY, linewidth=1
        )
        ax.plot(
            part["classical"],
            y + 0.2,
            "o",
            color=GREY,
            markerfacecolor="white",
            markersize=4,
            label="By itself",
        )
    ax.hlines(y - 0.1, part["lower"], part["upper"], color=BLUE)
    ax.plot(part["estimate"], y - 0.1, "o", color=BLUE, markersize=5, label="With the fleet")
    ax.axvline(
        table["estimate"][counted].mean(),
        color=ORANGE,
        linewidth=1,
        linestyle="--",
        label="Fleet mean",
    )
    ax.set_xlabel(
        f"Failures {per(unit)} at the end\n{level * 100:g}% intervals ({table['method'][0]})"
    )
    ax.set_xlim(left=0)
    top = ax.secondary_xaxis("top", xlabel=titled("MTBF", unit))
    top.xaxis.set_major_formatter(FuncFormatter(lambda x, _: number(1 / x, 3) if x > 0 else ""))
    # Under the axis, where it covers no interval. In a narrow plot it runs on under the names.
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-44, units="points")
    ax.legend(
        frameon=False,
        loc="upper right",
        ncols=3,
        bbox_to_anchor=(1, 0),
        bbox_transform=below,
        columnspacing=1,
        handletextpad=0.4,
        handlelength=1.4,
    )
    _name_rows(ax, fit.fleet, shown, "highest rates")
    return with_fallback_fonts(ax)


def prior_and_posteriors(
    fit: Fit, ax: Axes | None = None, *, systems: Sequence[str] | None = None
) -> Axes:
    """The fitted prior of the factor a, and the posteriors of `systems` (by default the extremes).

    Example:
        >>> import jaxpeb as peb
        >>> ax = prior_and_posteriors(peb.fit(peb.datasets.load("aircon"), "constant+gamma"))
    """
    names = list(fit.fleet.names)
    for name in systems or ():
        if str(name) not in names:
            raise unknown("system", name, names[:30])
    asked = [names.index(str(name)) for name in systems or ()]
    factor, densities, shown = rate_densities(fitted_of(fit), asked)
    ax = axes(ax)
    lines: list[Artist] = [
        ax.fill_between(factor, densities[0], color=GREY, alpha=0.25, linewidth=0)
    ]
    for i, density in enumerate(densities[1:]):
        lines += ax.plot(factor, density, color=COLOURS[i % len(COLOURS)])
    ax.set(xlabel="Failure rate against the fleet's", ylabel="Density of its logarithm", yticks=[])
    as_ratios(ax)
    ax.set_ylim(bottom=0)
    ax.legend(lines, ["Prior", *(f"System {label(names[j])}" for j in shown)], frameon=False)
    return with_fallback_fonts(ax)


def profile(
    fit: Fit,
    parameter: str | None = None,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    interval: Sequence[float] | None = None,
) -> Axes:
    """The profile log-likelihood of a parameter (the last by default), with the cut for `level`.

    Only the method "profile" has its limits on that cut. Give another method's `interval` to shade
    it instead.

    Example:
        >>> import jaxpeb as peb
        >>> ax = profile(peb.fit(peb.datasets.load("aircon"), "power-law+gamma"), "beta")
    """
    name = parameter or [k for k in fit.params if k not in fit.fixed][-1]
    value, drop = profile_curve(fitted_of(fit), name)
    ax = axes(ax)
    ax.plot(value, drop, color=BLUE)
    ax.plot(fit.params[name], 0, "o", color=BLUE, clip_on=False)
    cut = -(normal_quantile(level) ** 2) / 2
    if interval is None:
        ax.axhline(cut, color=ORANGE, linewidth=1, linestyle="--", label=f"{level * 100:g}% cut")
    else:
        lower, upper = interval
        low = lower if np.isfinite(lower) else value.min()
        high = upper if np.isfinite(upper) else value.max()
        ax.axvspan(
            low, high, color=ORANGE, alpha=0.15, linewidth=0, label=f"{level * 100:g}% interval"
        )
    ax.set(
        xlabel=label(name),
        ylabel="Log-likelihood, less its maximum",
        ylim=(min(-5, 1.5 * cut), 0.3),
    )
    if name in fitted_of(fit).parameters.named("repair") and 0 < fit.params[name] < _SMALL_Q:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(fit.params[name]) - 1))
        ax.set_xlim(0, 1)
    if value.min() > 0 and value.max() > _WIDE * value.min():
        ax.set_xscale("log")
    ax.legend(frameon=False, loc="upper right")
    return with_fallback_fonts(ax)


def _top(values: np.ndarray, most: int, *, in_order: bool) -> np.ndarray:
    chosen = np.argsort(-values, kind="stable")[: check_whole("most", most)]
    return np.sort(chosen) if in_order else chosen


def _name_rows(ax: Axes, fleet: Fleet, shown: np.ndarray, which: str) -> None:
    ax.set_yticks(
        np.arange(len(shown)),
        [label(name, ROW_LETTERS) for name in fleet.names[shown]],
        fontsize=ROW_FONT_SIZE,
    )
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_ylabel(
        "System" if len(shown) == len(fleet) else f"{len(shown)} of {len(fleet):,} systems, {which}"
    )
