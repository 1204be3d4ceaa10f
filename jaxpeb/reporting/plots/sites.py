"""The plot of a fit's sites."""

import numpy as np
from matplotlib.axes import Axes

from jaxpeb.errors import check_whole
from jaxpeb.inference.forecasts.sites import site_table
from jaxpeb.inference.forecasts.systems import PosteriorMethod
from jaxpeb.reporting.plots.fonts import with_fallback_fonts
from jaxpeb.reporting.plots.style import (
    BLUE,
    ORANGE,
    ROW_FONT_SIZE,
    ROW_LETTERS,
    as_ratios,
    axes,
    label,
)
from jaxpeb.results.fit import Fit, fitted_of

_LEAST_SHOWN = 0.01  # A site without failures may have a lower limit of 1e-9, which shows nothing.


def site_forest(
    fit: Fit,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    method: PosteriorMethod | None = None,
    most: int = 30,
) -> Axes:
    """The `most` highest factors of a fit's sites, with each one's chance of being the worst.

    Example:
        >>> import jaxpeb as peb
        >>> totals = {"system": range(6), "failures": [1, 0, 2, 9, 14, 11], "exposure": 10}
        >>> fleet = peb.read_fleet(totals | {"farm": list("AAABBB")})
        >>> ax = site_forest(peb.fit(fleet, "constant", sites="farm"))
    """
    table = site_table(fitted_of(fit), level, method)
    count = len(table["site"])
    shown = np.argsort(-table["factor"], kind="stable")[: check_whole("most", most)]
    part = {name: column[shown] for name, column in table.items()}
    y = np.arange(len(shown))

    ax = axes(ax)
    lower = np.maximum(part["factor_lower"], np.minimum(_LEAST_SHOWN, part["factor"] / 2))
    ax.hlines(y, lower, part["factor_upper"], color=BLUE)
    ax.plot(part["factor"], y, "o", color=BLUE, markersize=5)
    ax.axvline(1, color=ORANGE, linewidth=1, linestyle="--")
    ax.set(
        xlabel=f"Rate against a mean site's, with {level * 100:g}% intervals",
        ylabel="Site"
        if len(shown) == count
        else f"{len(shown)} of {count:,} sites, highest factors",
        ylim=(len(shown) - 0.4, -0.6),
    )
    as_ratios(ax)
    ax.set_yticks(y, [label(name, ROW_LETTERS) for name in part["site"]], fontsize=ROW_FONT_SIZE)

    right = ax.secondary_yaxis("right", ylabel="Probability of\nbeing the worst")
    right.set_yticks(y, [f"{chance:.2f}" for chance in part["p_worst"]], fontsize=ROW_FONT_SIZE)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    return with_fallback_fonts(ax)
