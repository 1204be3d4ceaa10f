"""Plots. Each takes a matplotlib Axes as `ax`, or makes one, and returns it.

Example:
    >>> import jaxpeb as peb
    >>> peb.plots.events(peb.datasets.load("aircon")).get_xlabel()
    'Age'
"""

from jaxpeb.reporting.plots.bayes import densities, predicted, trace
from jaxpeb.reporting.plots.chen import prior_contours, prior_surface
from jaxpeb.reporting.plots.decisions import cost_curve, pareto
from jaxpeb.reporting.plots.fits import cumulative, events, forest, prior_and_posteriors, profile
from jaxpeb.reporting.plots.rates import rate
from jaxpeb.reporting.plots.sites import site_forest
from jaxpeb.reporting.plots.studies import bias, coverage, zip_plot

__all__ = [
    "bias",
    "cost_curve",
    "coverage",
    "cumulative",
    "densities",
    "events",
    "forest",
    "pareto",
    "predicted",
    "prior_and_posteriors",
    "prior_contours",
    "prior_surface",
    "profile",
    "rate",
    "site_forest",
    "trace",
    "zip_plot",
]
