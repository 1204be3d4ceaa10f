"""Equally likely values of one fleet's parameters, from the nodes of the default method."""

import numpy as np
from scipy.special import ndtri

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.systems import choose_method, nodes_of
from jaxpeb.models.interface.posterior import Nodes
from jaxpeb.numerics.sampling.lattice import lattice


def draw_parameters(fitted: Fitted, count: int, generator: np.random.Generator) -> Nodes:
    """`count` nodes of equal weight, with no uncertainty left at any.

    Each takes a node by its weight, and adds normal noise with that node's covariance. The noise is
    a Latin hypercube: every parameter has the same evenly spread scores, in its own random order.
    """
    weight, linked, covariance = nodes_of(fitted, choose_method(fitted.spec, None))
    (uniform,) = lattice(count, 1)
    node = np.searchsorted(np.cumsum(weight[:, 0]), uniform * weight.sum())
    values = linked[:, node, 0]
    scores = ndtri([generator.permutation(uniform) for _ in linked])
    if covariance is not None:
        for i in np.unique(node):
            values[:, node == i] += _square_root(covariance[..., i, 0]) @ scores[:, node == i]
    values = np.clip(values, *fitted.parameters.bounds)
    return Nodes(np.full((count, 1), 1 / count), values[..., None], None)


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = `covariance`, which may be singular and have entries of very unlike sizes."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sd[:, None] * axes * np.sqrt(np.maximum(variances, 0))
