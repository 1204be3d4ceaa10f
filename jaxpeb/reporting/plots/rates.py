"""The plot of a fitted rate against age."""

import numpy as np
from matplotlib.axes import Axes

from jaxpeb.inference.rate_curve import rate_curve
from jaxpeb.reporting.plots.fonts import with_fallback_fonts
from jaxpeb.reporting.plots.style import BLUE, GREY, axes, label
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.units import per, titled

_HEADROOM = 2.5  # times the highest estimate, where the axis cuts off a band that would dwarf it


def rate(
    fit: Fit, ax: Axes | None = None, *, level: float = 0.95, until: float | None = None
) -> Axes:
    """A typical system's failure rate against age, with its pointwise band, for any baseline.

    That is w(t) exp(g . x), with the factor a = 1 and each covariate at the fleet's mean. The band
    is the uncertainty of this curve, and not the spread of the systems about it.

    Args:
        until: The last age to draw. By default it is the latest that was observed.

    Example:
        >>> import jaxpeb as peb
        >>> ax = rate(peb.fit(peb.datasets.load("aircon"), "power-law+gamma"), until=3000)
    """
    fitted = fitted_of(fit)
    curve = rate_curve(fitted, level, until)
    offers = fitted.model.offers
    ax = axes(ax)
    ax.plot(curve.age, curve.estimate, color=BLUE, label=f"Fitted {label(fit.model.name)}")
    band = f"{level * 100:g}% band"
    ax.fill_between(
        curve.age, curve.lower, curve.upper, color=BLUE, alpha=0.15, linewidth=0, label=band
    )
    if offers.knots and offers.knots.ages and not fitted.model.needs.steps:  # Steps show theirs.
        knots = [age for age in offers.knots.ages if age <= curve.age[-1]]
        heights = np.interp(knots, curve.age, curve.estimate)
        ax.plot(knots, heights, "o", color=BLUE, markersize=4, label="Knots")
    oldest = fit.fleet.stop.max()
    if curve.age[-1] > oldest and not offers.repair:
        ax.axvline(oldest, color=GREY, linewidth=1, linestyle="--", label="End of the data")

    unit = fit.fleet.time_unit
    ax.set(
        xlabel=titled("Virtual age" if offers.repair else "Age", unit),
        ylabel=f"Failures per system {per(unit)}",
        ylim=(0, min(ax.get_ylim()[1], _HEADROOM * curve.estimate.max() or np.inf)),
    )
    ax.legend(frameon=False, loc="best")
    return with_fallback_fonts(ax)
