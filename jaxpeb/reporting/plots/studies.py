"""Plots of a study's performance."""

from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from jaxpeb.errors import InputError, check_choice
from jaxpeb.reporting.plots.style import BLUE, COLOURS, GREY, ORANGE, axes, canvas, label
from jaxpeb.results.tables import number
from jaxpeb.studies.result import StudyResult, contents_of

# Round choices: more would merge into one block of colour, or crowd out the plot.
_MOST_INTERVALS = 1000
_MOST_IN_LEGEND = 12

_Z = 1.96  # for 95% Monte Carlo limits
_MARKERS = "os^Dv"


class _Series(NamedTuple):
    """One line of a plot over the grid: a measure, and its Monte Carlo standard error."""

    x: list[str | float]
    y: list[float]
    error: list[float]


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
    chosen = np.argsort(distance)[ranks]
    centile = 100 * (ranks + 1) / len(distance)
    ax = axes(ax)
    missed = (truth < lower) | (upper < truth)
    for group, colour, name in ((~missed, BLUE, "Cover"), (missed, ORANGE, "Miss")):
        rows = group[chosen]
        text = f"{name}: {group.mean():.1%}"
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
    rows = contents_of(result).rows
    names = list(dict.fromkeys(row["quantity"] for row in rows if np.isfinite(row["truth"])))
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
    lines: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, texts = ax.get_legend_handles_labels()
        lines.update(zip(texts, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    if len(lines) <= _MOST_IN_LEGEND:
        figure.legend(lines.values(), lines, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _over_grid(
    result: StudyResult, quantity: str, measure: str, ideal: float, ax: Axes, against: str | None
) -> Axes:
    """`measure` against one factor, with a line for each model and setting of the others."""
    contents = contents_of(result)
    check_choice("quantity", quantity, dict.fromkeys(row["quantity"] for row in contents.rows))
    if not against:
        against = contents.factors[-1] if contents.factors else "systems"
    check_choice("factor", against, contents.definition["scenarios"][0]["labels"])

    lines = _series(result, quantity, measure, against)
    # Series with the same values would hide each other, so each is moved a little.
    step = min(0.06, 0.3 / len(lines))  # inches
    for i, (name, series) in enumerate(lines.items()):
        shift = step * (i - (len(lines) - 1) / 2)
        _draw_series(ax, series, name, i, shift)
    ax.axhline(ideal, color=GREY, linewidth=1, linestyle="--")
    ax.set(xlabel=label(against), ylabel=f"{measure.capitalize()} of {label(quantity)}")
    if 0 < len(ax.containers) <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize=8)
    return ax


def _series(result: StudyResult, quantity: str, measure: str, against: str) -> dict[str, _Series]:
    """By name. One without the quantity is empty, so that all plots give a name one colour."""
    rows = contents_of(result).rows
    factors = contents_of(result).factors
    names_model = len({row["model"] for row in rows}) > 1 or len(factors) < 2
    x_is_text = any(isinstance(row[against], str) for row in rows)
    lines: dict[str, _Series] = {}
    for row in rows:
        parts = [f"{factor} {number(row[factor])}" for factor in factors if factor != against]
        if names_model:
            parts.insert(0, row["model"])
        series = lines.setdefault(", ".join(parts), _Series([], [], []))
        if row["quantity"] == quantity:
            series.x.append(label(number(row[against])) if x_is_text else row[against])
            series.y.append(row[measure])
            series.error.append(row[f"{measure}_mcse"])
    return lines


def _draw_series(ax: Axes, series: _Series, name: str, i: int, shift: float) -> None:
    """In the i-th colour and marker, `shift` inches to the right."""
    y = np.array(series.y, float)
    margin = _Z * np.array(series.error, float)
    if not np.isfinite(y).any():
        return
    # The axes do not scale to what is shifted, so the limits are also drawn unseen.
    ax.plot(series.x + series.x, np.append(y - margin, y + margin), linestyle="")
    ax.errorbar(
        series.x,
        y,
        margin,
        markersize=4,
        linewidth=1,
        label=label(name, 80),
        color=COLOURS[i % len(COLOURS)],
        marker=_MARKERS[i % len(_MARKERS)],
        transform=ax.transData + ScaledTranslation(shift, 0, ax.figure.dpi_scale_trans),
    )
