"""Plots of a study's performance."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from jaxpeb.errors import InputError, check_choice
from jaxpeb.reporting.plots.style import BLUE, COLOURS, GREY, ORANGE, axes, canvas, label
from jaxpeb.results.tables import number
from jaxpeb.studies.result import StudyResult, contents_of

_MOST_INTERVALS = 1000
_MOST_IN_LEGEND = 12


def bias(
    result: StudyResult, quantity: str, ax: Axes | None = None, *, against: str | None = None
) -> Axes:
    """Bias over the grid, with 95% Monte Carlo limits. `against` is a column of the summary.

    Example:
        >>> import jaxpeb as peb
        >>> ax = bias(peb.run_study("asfaw-lindqvist", replicates=500), "delta")
    """
    return _over_grid(result, quantity, "bias", 0.0, axes(ax), against)


def coverage(
    result: StudyResult, quantity: str, ax: Axes | None = None, *, against: str | None = None
) -> Axes:
    """Coverage over the grid, with 95% Monte Carlo limits.

    Example:
        >>> import jaxpeb as peb
        >>> ax = coverage(peb.run_study("asfaw-lindqvist", replicates=500), "lambda")
    """
    return _over_grid(
        result, quantity, "coverage", contents_of(result).definition["level"], axes(ax), against
    )


def zip_plot(
    result: StudyResult,
    quantity: str,
    ax: Axes | None = None,
    *,
    scenario: int = 0,
    model: str | None = None,
) -> Axes:
    """One scenario's intervals, ranked by how nearly they miss the truth (Morris et al. 2019).

    Example:
        >>> import jaxpeb as peb
        >>> ax = zip_plot(peb.run_study("asfaw-lindqvist", replicates=500), "lambda", scenario=3)
    """
    table = result.replicates(scenario)
    fits = {
        fit["model"]: fit["truth"]
        for fit in contents_of(result).definition["scenarios"][scenario]["fits"]
    }
    model = check_choice("fitted model", model or next(iter(fits)), fits)
    truth = fits[model][check_choice("quantity", quantity, fits[model])]
    if truth is None:
        raise InputError(f"{quantity} has no true value when {model} is fitted to this scenario.")
    columns = [quantity, f"{quantity}_lower", f"{quantity}_upper"]
    estimate, lower, upper = table.loc[table["model"] == model, columns].dropna().to_numpy().T
    # The distance to the truth in half-widths on that side, which passes 1 just as coverage fails.
    reach = np.where(truth < estimate, estimate - lower, upper - estimate)
    distance = abs(estimate - truth) / np.maximum(reach, 1e-300)
    ranks = np.linspace(0, len(distance) - 1, min(len(distance), _MOST_INTERVALS)).astype(int)
    chosen, centile, ax = np.argsort(distance)[ranks], 100 * (ranks + 1) / len(distance), axes(ax)
    missed = (truth < lower) | (upper < truth)
    for group, colour, name in ((~missed, BLUE, "Cover"), (missed, ORANGE, "Miss")):
        rows, text = group[chosen], f"{name}: {group.mean():.1%}"
        ax.hlines(
            centile[rows],
            lower[chosen][rows],
            upper[chosen][rows],
            color=colour,
            linewidth=0.6,
            label=text,
        )
    ax.axvline(truth, color="black", linewidth=1)
    ax.axhline(
        100 * contents_of(result).definition["level"], color=GREY, linewidth=1, linestyle="--"
    )
    ax.set(
        xlabel=f"Intervals for {label(quantity)}",
        ylabel="Centile of distance from the truth",
        ylim=(0, 100.5),
    )
    ax.legend(loc="lower right", framealpha=0.9, edgecolor="none")
    return ax


def overview(result: StudyResult) -> Figure:
    """Bias and coverage of every parameter that has a true value."""
    names = list(
        dict.fromkeys(
            row["quantity"] for row in contents_of(result).rows if np.isfinite(row["truth"])
        )
    )
    if not names:
        raise InputError(
            "No fitted parameter has a true value, so there is no bias or coverage to plot."
        )
    figure = canvas(11, 2.8 * len(names) + 1)
    for name, (left, right) in zip(
        names, figure.subplots(len(names), 2, squeeze=False), strict=True
    ):
        bias(result, name, left)
        coverage(result, name, right)
    lines = {
        text: line
        for ax in figure.axes
        for line, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
        legend.remove()
    if len(lines) <= _MOST_IN_LEGEND:
        figure.legend(lines.values(), lines, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _over_grid(
    result: StudyResult, quantity: str, measure: str, ideal: float, ax: Axes, against: str | None
) -> Axes:
    check_choice(
        "quantity", quantity, dict.fromkeys(row["quantity"] for row in contents_of(result).rows)
    )
    factors = contents_of(result).factors
    against = check_choice(
        "factor",
        against or (factors or ["systems"])[-1],
        contents_of(result).definition["scenarios"][0]["labels"],
    )
    several = len({row["model"] for row in contents_of(result).rows}) > 1
    lines: dict[str, list[Any]] = {}
    for row in contents_of(result).rows:
        parts = [row["model"]] * (several or len(factors) < 2)
        name = ", ".join(parts + [f"{k} {number(row[k])}" for k in factors if k != against])
        lines.setdefault(name, []).extend([row] * (row["quantity"] == quantity))
    words = any(isinstance(row[against], str) for row in contents_of(result).rows)
    step = min(0.06, 0.3 / len(lines))  # inches
    for i, (name, rows) in enumerate(lines.items()):
        x = [label(number(row[against])) if words else row[against] for row in rows]
        y, error = (
            np.array([row[key] for row in rows], float) for key in (measure, f"{measure}_mcse")
        )
        if np.isfinite(y).any():
            style: dict[str, Any] = {
                "color": COLOURS[i % len(COLOURS)],
                "marker": "os^Dv"[i % 5],
                # Series with the same values would hide each other, so each is moved a little.
                "transform": ax.transData
                + ScaledTranslation(
                    step * (i - (len(lines) - 1) / 2), 0, ax.figure.dpi_scale_trans
                ),
            }
            ax.plot(
                x * 2, np.append(y - 1.96 * error, y + 1.96 * error), linestyle=""
            )  # For the limits.
            ax.errorbar(
                x, y, 1.96 * error, markersize=4, linewidth=1, label=label(name, 80), **style
            )
    ax.axhline(ideal, color=GREY, linewidth=1, linestyle="--")
    ax.set(xlabel=label(against), ylabel=f"{measure.capitalize()} of {label(quantity)}")
    if 0 < len(ax.containers) <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize=8)
    return ax
