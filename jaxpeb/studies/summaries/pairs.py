"""The differences between two estimators on the same replicates, of which contrasts are means."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxpeb.numerics.types import Array
from jaxpeb.studies.definition import FitDefinition
from jaxpeb.studies.estimating.block_fit import Estimates

#: What is compared: the estimates, their squared errors, and whether their intervals cover.
COMPARED = ("mean", "mse", "coverage")


class Entry(NamedTuple):
    """The positions of an estimator among a scenario's, and of a quantity among its own."""

    estimator: int
    quantity: int


#: One quantity as two estimators have it, the earlier one first.
Pair = tuple[Entry, Entry]


def pairs_of(fits: Sequence[FitDefinition]) -> tuple[Pair, ...]:
    """Every quantity that any two of these estimators share."""
    pairs = []
    for first, second in itertools.combinations(range(len(fits)), 2):
        of_second = list(fits[second]["truth"])
        for position, name in enumerate(fits[first]["truth"]):
            if name in of_second:
                pairs.append((Entry(first, position), Entry(second, of_second.index(name))))
    return tuple(pairs)


def differences(
    pairs: Sequence[Pair], estimates: Sequence[Estimates], truths: Sequence[Array]
) -> Array:
    """(pairs x `COMPARED`, lanes): the first's less the second's; NaN unless both have one.

    Args:
        truths: For each estimator, the true value of each quantity, or NaN.
    """

    def compared(entry: Entry) -> Array:
        estimate, _, lower, upper = estimates[entry.estimator].values[:, entry.quantity]
        truth = truths[entry.estimator][entry.quantity]
        can_cover = (lower <= upper) & ~jnp.isnan(truth)
        covers = jnp.where(can_cover, (lower <= truth) & (truth <= upper), jnp.nan)
        return jnp.stack([estimate, (estimate - truth) ** 2, covers])

    return jnp.concatenate([compared(first) - compared(second) for first, second in pairs])
