"""Equally likely values of one fleet's parameters, from the nodes of the default method."""

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.systems import choose_method, nodes_of
from jaxpeb.inference.hypotheses.expected import expected_by_system
from jaxpeb.models.interface.posterior import Nodes
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile


def draw_parameters(fitted: Fitted, count: int, generator: np.random.Generator) -> Nodes:
    """`count` nodes of equal weight, with no uncertainty left at any.

    Each takes a node by its weight, and adds normal noise with that node's covariance. The noise is
    a Latin hypercube: every parameter has the same evenly spread scores, in its own random order.
    The rate of a piece is skewed and cannot be negative, so its noise is a gamma's instead.
    """
    weight, linked, covariance = nodes_of(fitted, choose_method(fitted.spec, None))
    (uniform,) = lattice(count, 1)
    node = np.searchsorted(np.cumsum(weight[:, 0]), uniform * weight.sum())
    values = linked[:, node, 0]
    scores = ndtri([generator.permutation(uniform) for _ in linked])
    if covariance is not None:
        noise = np.zeros_like(values)
        for i in np.unique(node):
            noise[:, node == i] = _square_root(covariance[..., i, 0]) @ scores[:, node == i]
        for name in set(fitted.parameters.additive_rates) & set(fitted.parameters.free):
            k = fitted.parameters.position[name]
            if fitted.linked[k] > 0:
                drawn = _as_gamma(values[k], covariance[k, k, node, 0], noise[k])
            else:
                drawn = _rates_of_empty_piece(fitted, k, scores[k])
            noise[k] = drawn - values[k]
        values += noise
    values = np.clip(values, *fitted.parameters.bounds)
    return Nodes(np.full((count, 1), 1 / count), values[..., None], None)


def _as_gamma(mean: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Rates at the quantiles that normal `noise` has, from gammas in place of those normals.

    n failures in the exposure T give the `mean` n / T and the `variance` n / T^2. Jeffreys's
    posterior is then gamma(n + 1/2, T).
    """
    varies = (mean > 0) & (variance > 0)
    sd = np.sqrt(np.where(varies, variance, 1))
    failures = (np.where(varies, mean, 1) / sd) ** 2
    shape = failures + 0.5
    factor = shape / failures * np.exp(log_gamma_quantile(1 / shape, noise / sd))
    return np.where(varies, mean * factor, mean)


def _rates_of_empty_piece(fitted: Fitted, position: int, scores: np.ndarray) -> np.ndarray:
    """Without a failure in the exposure T, Jeffreys's posterior of a rate is gamma(1/2, T)."""
    parameters = fitted.parameters
    alone = np.where(parameters.mask(*parameters.additive_rates).ravel(), 0.0, fitted.linked)
    alone[position] = 1
    exposure = expected_by_system(fitted.spec, alone, fitted.records).sum()
    return gammaincinv(0.5, ndtr(scores)) / exposure


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = `covariance`, which may be singular and have entries of very unlike sizes."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sd[:, None] * axes * np.sqrt(np.maximum(variances, 0))
