"""How a fit ended."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """Kernels carry these integers; users see the names in lower case.

    Their order matters. Up to BOUNDARY a fleet has an estimate, and beyond NO_FAILURES another
    start may yet find one.

    Attributes:
        CONVERGED: A maximum inside the bounds.
        BOUNDARY: A maximum with some free parameter on its bound.
        NO_FAILURES: There was nothing to maximise.
        NO_MAXIMUM: A parameter runs to infinity, or the likelihood is flat in it.
        NOT_CONVERGED: The solver is still under way, or ran out of iterations.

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
