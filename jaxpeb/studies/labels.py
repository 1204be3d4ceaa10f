"""Short values that name a model or a design in a summary. Manifests store them."""

from collections.abc import Sequence

import numpy as np

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.distributions import Distribution
from jaxpeb.studies.designs import distribution_entry

#: By the name of a summary's column, a scenario's value there.
Labels = dict[str, str | float]

# By the field of a `Design`, its column. The column "failures" has the count that was drawn.
_COLUMNS = {"end": "end", "failures": "stop_at_failure", "inspections": "inspections"}


def model_labels(model: FleetModel, models: Sequence[FleetModel]) -> Labels:
    """The name of a true model; and its number among any others of `models` that share the name."""
    namesakes = list(dict.fromkeys(x for x in models if x.full_name == model.full_name))
    if len(namesakes) == 1:
        return {"data_model": model.full_name}
    return {"data_model": model.full_name, "variant": namesakes.index(model)}


def distinct_labels(designs: Sequence[Design]) -> list[Labels]:
    """The labels of each design, with as many as it takes to tell different designs apart.

    Where size and follow-up do not, the covariates are added; where those do not, a number.
    """
    labels = [_size_and_follow_up(design) for design in designs]
    digests = [observation_of(design).digest for design in designs]
    distinct = list(dict.fromkeys(digests))
    further: dict[str, Sequence[str | float]] = {
        "covariates": [_covariates_in_words(design) for design in designs],
        "design": [distinct.index(digest) for digest in digests],
    }
    for name, values in further.items():
        if _are_ambiguous(labels, digests) and len(set(values)) > 1:
            for each, value in zip(labels, values, strict=True):
                each[name] = value
    return labels


def _are_ambiguous(labels: list[Labels], digests: list[str]) -> bool:
    """Whether two different designs have the same labels."""
    texts = [repr(each) for each in labels]
    pairs = set(zip(texts, digests, strict=True))
    return len(set(texts)) < len(pairs)


def _size_and_follow_up(design: Design) -> Labels:
    labels: Labels = {"systems": design.systems}
    for field, column in _COLUMNS.items():
        value = getattr(design, field)
        if isinstance(value, Distribution):
            labels[column] = _distribution_in_words(value)
        elif np.ndim(value):
            labels[column] = f"{len(value)} from {min(value):g} to {max(value):g}"
        elif value is not None:
            labels[column] = np.asarray(value).item()
    if sites := observation_of(design).schedule.sites:
        labels["sites"] = int(sites.of_system.max()) + 1
    return labels


def _covariates_in_words(design: Design) -> str:
    """Such as "load ~ normal(0, 1), site"."""
    parts = []
    for name in observation_of(design).coding.columns:
        value = design.covariates.get(name)
        if isinstance(value, Distribution):
            parts.append(f"{name} ~ {_distribution_in_words(value)}")
        else:
            parts.append(name)
    return ", ".join(parts) or "none"


def _distribution_in_words(distribution: Distribution) -> str:
    """Such as "uniform(5, 15)"."""
    name, numbers = distribution_entry(distribution)
    arguments = ", ".join(f"{number:g}" for number in numbers)
    return f"{name}({arguments})"
