"""`load_fit`, which opens either kind of saved fit."""

import os

from jaxpeb.models.registry import ModelLike
from jaxpeb.results import saving
from jaxpeb.results.fit import Fit, assemble
from jaxpeb.results.groups import Fits, assemble_parts


def load_fit(path: str | os.PathLike[str], model: ModelLike | None = None) -> Fit | Fits:
    """What `Fit.save` or `Fits.save` wrote. Your own baseline or frailty needs its `model`.

    Example:
        >>> import jaxpeb as peb
        >>> peb.fit(peb.datasets.load("radc-3"), "constant+gamma").save("prior.json")
        >>> peb.load_fit("prior.json").status
        'converged'
    """
    stored = saving.read(path, model)
    if isinstance(stored, saving.Stored):
        return assemble(stored)
    with saving.naming(path):
        return assemble_parts(stored)
