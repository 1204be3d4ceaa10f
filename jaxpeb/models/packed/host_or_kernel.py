"""Operations whose best form differs between NumPy on the host and JAX in a kernel.

With these and `numerics.types.namespace`, one formula serves both.
"""

import numpy as np

from jaxpeb.numerics.execution import hints
from jaxpeb.numerics.functions import elementary, special
from jaxpeb.numerics.types import Array, namespace

# Counts below this take log n! from a table, which costs an evaluation for each entry rather than
# for each count. A round choice: the table stays small beside a block of counts.
_TABULATED_COUNTS = 4096


def total(x: Array) -> Array:
    """The sum over the leading axis."""
    if namespace(x) is not np:
        return hints.total(x)
    return x[0] if len(x) == 1 else x.sum(axis=0)


def log(x: Array) -> Array:
    """The natural logarithm, which is minus infinity at 0."""
    if namespace(x) is not np:
        return elementary.log(x)
    with np.errstate(divide="ignore"):
        return np.log(x)


def log_factorial(n: Array) -> Array:
    """log n! for whole n."""
    if namespace(n) is not np:
        return special.log_factorial(n)
    from scipy.special import gammaln

    largest = float(n.max())
    if largest >= _TABULATED_COUNTS:
        return gammaln(n + 1)
    table = gammaln(np.arange(largest + 1) + 1)
    return table[n.astype(np.intp)]
