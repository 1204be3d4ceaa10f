"""How a fit ended."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """Kernels carry these integers; users see the names in lower case.

    Example:
        >>> Status.BOUNDARY.name.lower()
        'boundary'
    """

    CONVERGED = 0
    BOUNDARY = 1
    NO_FAILURES = 2
    NO_MAXIMUM = 3
    NOT_CONVERGED = 4


STATUS_NAMES = np.array([status.name.lower() for status in Status])
