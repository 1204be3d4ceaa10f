"""Arasan and Loh's (2013) figures, for any posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpeb.errors import check_choice
from jaxpeb.reporting.plots.fits import cumulative
from jaxpeb.reporting.plots.fonts import with_fallback_fonts
from jaxpeb.reporting.plots.style import BLUE, COLOURS, ORANGE, axes, canvas, label
from jaxpeb.results.posterior import Posterior, sample_of

# Positive draws get a logarithmic axis where they span more than this factor. Round choices: a
# density leaves out the outer thousandth of the draws, and a trace shows them all.
_WIDE_DENSITY = 30
_WIDE_TRACE = 100


def densities(
    posterior: Posterior, parameter: str, ax: Axes | None = None, *, level: float = 0.95
) -> Axes:
    """A parameter's posterior density, with its credible interval shaded.

    Example:
        >>> import jaxpeb as peb
        >>> fleet = peb.datasets.load("radc-3")
        >>> posterior = peb.sample_posterior(fleet, "constant", {"lambda": "gamma(1, 1)"})
        >>> ax = densities(posterior, "lambda")
    """
    from scipy.stats import gaussian_kde

    draws = posterior.draws[check_choice("parameter", parameter, posterior.draws)].ravel()
    ax = axes(ax)
    low, high = np.quantile(draws, [0.0005, 0.9995])
    skewed = low > 0 and high > _WIDE_DENSITY * low
    if skewed:
        x = np.geomspace(low, high, 300)
        height = gaussian_kde(np.log(draws + 1e-300))(np.log(x))  # A draw can underflow to 0.
    else:
        x = np.linspace(low, high, 300)
        height = gaussian_kde(draws)(x)
    lower, upper = posterior.summary(level).loc[parameter, ["lower", "upper"]]
    ax.fill_between(
        x, height, where=(lower <= x) & (x <= upper), color=BLUE, alpha=0.2, linewidth=0
    )
    ax.plot(x, height, color=BLUE)
    ax.set(
        xlabel=label(parameter), ylabel="Density", yticks=[], xscale="log" if skewed else "linear"
    )
    ax.set_ylim(bottom=0)
    return with_fallback_fonts(ax)


def trace(posterior: Posterior, parameter: str, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a parameter, in order.

    Example:
        >>> import jaxpeb as peb
        >>> fleet = peb.datasets.load("radc-3")
        >>> posterior = peb.sample_posterior(fleet, "constant", {"lambda": "gamma(1, 1)"})
        >>> len(trace(posterior, "lambda").lines)
        4
    """
    chains = posterior.draws[check_choice("parameter", parameter, posterior.draws)]
    ax = axes(ax)
    for i, chain in enumerate(chains):
        ax.plot(chain, color=COLOURS[i % len(COLOURS)], linewidth=0.3, alpha=0.6)
    skewed = chains.min() > 0 and chains.max() > _WIDE_TRACE * chains.min()
    ax.set(xlabel="Draw", ylabel=label(parameter), yscale="log" if skewed else "linear")
    return with_fallback_fonts(ax)


def predicted(
    posterior: Posterior, ax: Axes | None = None, *, level: float = 0.95, system: str | None = None
) -> Axes:
    """Observed cumulative failures against the posterior predictive mean and band.

    Example:
        >>> import jaxpeb as peb
        >>> bearings = peb.datasets.load("bearings-simulated")
        >>> ax = predicted(peb.sample_posterior(bearings, "constant", {"lambda": "gamma(25, 500)"}))
    """
    table = posterior.predictive(level, system)
    ax = axes(ax)
    age = table["stop"]
    band = table["cumulative_lower"], table["cumulative_upper"]
    ax.fill_between(
        age, *band, color=ORANGE, alpha=0.15, linewidth=0, label=f"{level * 100:g}% predictive band"
    )
    ax.plot(age, table["cumulative_mean"], color=ORANGE, label="Predicted")
    ax.plot(age, table["cumulative_observed"], "o", color=BLUE, markersize=4, label="Observed")
    ax.set(
        xlabel="Exposure" if posterior.fleet.layout == "counts" else "Age",
        ylabel="Cumulative failures",
    )
    ax.legend(frameon=False, loc="upper left")
    return with_fallback_fonts(ax)


def overview(posterior: Posterior) -> Figure:
    """All of the paper's figures on one sheet."""
    rows = len(posterior.draws) + 1
    figure = canvas(10, 2.3 * rows + 1)
    grid = figure.subplots(rows, 2, height_ratios=[1.5] + [1] * (rows - 1))
    if posterior.fleet.layout == "counts":
        grid[0, 0].remove()
    else:
        cumulative(posterior.fleet, grid[0, 0])
    if sample_of(posterior).spec.model.offers.repair is None:
        predicted(posterior, grid[0, 1])
    else:
        grid[0, 1].remove()
    for name, (left, right) in zip(posterior.draws, grid[1:], strict=True):
        densities(posterior, name, left)
        trace(posterior, name, right)
    return figure
