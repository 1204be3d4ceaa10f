"""Chen's (2010) figures of the conjugate prior."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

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
    x, y, density = _grid(prior, eta, beta)
    ax = axes(ax)
    peak = np.max(density, where=density < np.inf, initial=0)
    levels = MaxNLocator(8).tick_values(0, peak)[1:]
    # Labels on the lines would collide where the prior is a narrow ridge.
    contours = ax.contour(x, y, density, levels=levels, cmap="viridis", linewidths=1)
    lines, _ = contours.legend_elements()
    labels = [f"{level:g}" for level in levels]
    ax.legend(lines[:-1], labels[:-1], title="Density", loc="upper right", frameon=False)
    ax.set(xlabel="eta", ylabel="beta")
    return ax


def prior_surface(
    prior: Prior, ax: Axes | None = None, *, eta: Span = None, beta: Span = None
) -> Axes:
    """The same density as a surface, on an Axes made with projection="3d".

    Example:
        >>> ax = prior_surface({"m": 2, "a": 2, "y_m": 2})
    """
    grid = _grid(prior, eta, beta)
    ax = axes(ax, projection="3d")
    if not isinstance(ax, Axes3D):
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
    usual_eta, usual_beta = prior_extent(values)
    # The first point is left out, as a span may begin at 0, where there is no density.
    etas = np.linspace(*(eta or usual_eta), 201)[1:]
    betas = np.linspace(*(beta or usual_beta), 201)[1:]
    x, y = np.meshgrid(etas, betas)
    return x, y, prior_density(x, y, values)
