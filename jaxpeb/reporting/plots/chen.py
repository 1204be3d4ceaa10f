"""Chen's (2010) figures of the conjugate prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpeb.errors import InputError
from jaxpeb.models.chen.density import prior_density, prior_extent
from jaxpeb.reporting.plots.style import axes
from jaxpeb.results.fit import Fit

Prior = Fit | Mapping[str, float]
Span = tuple[float, float] | None


def prior_contours(
    prior: Prior, ax: Axes | None = None, *, eta: Span = None, beta: Span = None
) -> Axes:
    """Contours of the density of (eta, beta), for a fit of conjugate-3 or a dict of m, a and y_m.

    Example:
        >>> ax = prior_contours({"m": 2, "a": 2, "y_m": 2})
    """
    grid, ax = _grid(prior, eta, beta), axes(ax)
    levels = MaxNLocator(8).tick_values(0, np.max(grid[2], where=grid[2] < np.inf, initial=0))[1:]
    # Labels on the lines would collide where the prior is a narrow ridge.
    lines, _ = ax.contour(*grid, levels=levels, cmap="viridis", linewidths=1).legend_elements()
    labels = [f"{level:g}" for level in levels]
    ax.legend(lines[:-1], labels[:-1], title="Density", loc="upper right", frameon=False)
    ax.set(xlabel="eta", ylabel="beta")
    return ax


def prior_surface(prior: Prior, ax: Any = None, *, eta: Span = None, beta: Span = None) -> Axes:
    """The same density as a surface, on an Axes made with projection="3d".

    Example:
        >>> ax = prior_surface({"m": 2, "a": 2, "y_m": 2})
    """
    grid, ax = _grid(prior, eta, beta), axes(ax, projection="3d")
    if ax.name != "3d":
        raise InputError('A surface needs an Axes made with projection="3d".')
    ax.plot_surface(*grid, cmap="viridis", linewidth=0, rcount=80, ccount=80)
    ax.set(xlabel="eta", ylabel="beta", zlabel="Density")
    for axis, pad in ((ax.xaxis, 8), (ax.yaxis, 8), (ax.zaxis, 14)):
        axis.set_major_locator(MaxNLocator(4))
        axis.labelpad = pad
    ax.tick_params(axis="z", pad=6)
    ax.set_box_aspect(None, zoom=0.85)
    return ax


def _grid(prior: Prior, eta: Span, beta: Span) -> tuple[np.ndarray, ...]:
    values = prior.params if isinstance(prior, Fit) else prior
    spans = [given or usual for given, usual in zip((eta, beta), prior_extent(values), strict=True)]
    x, y = np.meshgrid(*(np.linspace(*span, 201)[1:] for span in spans))
    return x, y, prior_density(x, y, values)
