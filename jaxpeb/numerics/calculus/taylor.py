"""Taylor polynomials of the second order, which stand in for what is costly to differentiate.

A polynomial's *terms* are the value, then the gradient, and then the Hessian's upper triangle.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp

from jaxpeb.numerics.calculus.autodiff import Output, Params, directional
from jaxpeb.numerics.types import Array


def orders(size: int) -> list[int]:
    """The order of each term, in so many variables."""
    return [0] + [1] * size + [2] * len(_pairs(size))


def terms_of(function: Callable[[Params], Output], at: Params) -> list[Output]:
    """The terms of an elementwise `function`, by forward autodiff. It may return several arrays."""
    if not at:
        return [function(at)]
    (value, slopes), columns = directional(functools.partial(directional, function), at)
    hessian = [row for _, row in columns]
    return [value, *slopes, *(hessian[i][j] for i, j in _pairs(len(at)))]


def value_of(terms: Sequence[Array] | Array, change: Params) -> Array:
    """The polynomial at this `change` from its centre."""
    powers = list(change)
    for i, j in _pairs(len(change)):
        divisor = 2 if i == j else 1
        powers.append(change[i] * change[j] / divisor)
    return sum((term * power for term, power in zip(terms[1:], powers, strict=True)), terms[0])


def widened(terms: Sequence[Array], own: Sequence[int], variables: Sequence[int]) -> list[Array]:
    """The `terms` of a polynomial in its `own` variables, as those of one in all `variables`."""

    def monomials(names: Sequence[int]) -> list[tuple[int, ...]]:
        products = itertools.combinations_with_replacement
        return [(), *products(names, 1), *products(names, 2)]

    known = dict(zip(monomials(own), terms, strict=True))
    return [known.get(monomial, jnp.zeros_like(terms[0])) for monomial in monomials(variables)]


def _pairs(size: int) -> list[tuple[int, ...]]:
    """The indices (i, j) of a Hessian's upper triangle."""
    return list(itertools.combinations_with_replacement(range(size), 2))
