"""Chen's (2010) models, on Proschan's data."""

from jaxpeb.reading import datasets
from jaxpeb.reporting.papers.section import Section, beside
from jaxpeb.results.fit import fit

_NOTES = {
    "conjugate-2": (
        "Equations (2.7) and (2.8) lose a logarithm, so the fit differentiates (2.5) instead."
    ),
    "conjugate-3": (
        "The paper's figures of the prior are plots.prior_contours and plots.prior_surface."
    ),
}


def sections() -> list[Section]:
    """The paper has no numerical example, so there is no print to compare."""
    found = []
    for model, note in _NOTES.items():
        result = fit(datasets.load("aircon"), model)
        systems = result.systems(method="plug-in")
        values = result.params | {"loglik": result.loglik}
        for plane in ("1", "11"):
            for parameter in ("beta", "eta"):
                values[f"plane {plane}: {parameter}"] = systems.loc[plane, parameter]
        title = f"{model} on the air conditioners (the paper prints no numerical example)"
        found.append(beside(title, [(name, None, x) for name, x in values.items()], note))
    return found
