"""Designs as study files write them, and as manifests store them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.storing import facts_to_json, fleet_from_json, fleet_to_json
from jaxpeb.errors import InputError, check_choice
from jaxpeb.reading import datasets
from jaxpeb.reading.stages import read_fleet
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.distributions import DISTRIBUTIONS, Distribution
from jaxpeb.simulation.schedule import Template

#: A value as `tomllib` or `json` gives it, untyped. The class that receives it checks it.
Unchecked: TypeAlias = Any
#: A table of a study file, or the same as a dict.
Entries = Mapping[str, Unchecked]

_SCHEDULE_KEYS = ("systems", "end", "failures", "inspections", "maintenance", "sites")
_LIKE_KEYS = ("covariates", "like", "keep_truncation", "reference", "sites")
DESIGN_KEYS = tuple(dict.fromkeys((*_SCHEDULE_KEYS, *_LIKE_KEYS)))


def build_design(entries: Entries, folder: Path) -> Design:
    """The design with one value for each of these keys. A file's path is taken from `folder`."""
    if "like" in entries:
        return _design_like(entries, folder)
    if "systems" not in entries or entries.keys() & {"keep_truncation", "reference"}:
        raise InputError(
            "The design needs `systems`, or else `like` with the name of a data set or file."
        )
    covariates = entries.get("covariates", {})
    if not isinstance(covariates, Mapping):
        raise InputError("Write covariates as a table, such as { load = { normal = [0, 1] } }.")
    arguments = {key: _read_value(key, x) for key, x in entries.items() if key != "covariates"}
    arguments["covariates"] = {name: _read_value(name, x) for name, x in covariates.items()}
    return Design(**arguments)


def _design_like(entries: Entries, folder: Path) -> Design:
    if extra := set(entries) - set(_LIKE_KEYS):
        raise InputError(f"A design `like` a real fleet takes no {', '.join(sorted(extra))}.")
    return Design.of(
        _real_fleet(entries["like"], folder),
        entries.get("covariates"),
        keep_truncation=bool(entries.get("keep_truncation", True)),
        reference=entries.get("reference"),
        sites=entries.get("sites"),
    )


def _real_fleet(source: Unchecked, folder: Path) -> Fleet:
    if isinstance(source, Fleet):
        return source
    if isinstance(source, dict) and "owner" in source:  # as a manifest stores it
        return fleet_from_json(source)
    if not isinstance(source, str | Path):
        raise InputError(f"`like` takes the name of a data set or a file, not {source!r}.")
    if source in datasets.DESCRIPTIONS:
        return datasets.load(str(source))
    return read_fleet(folder / source)


def _read_value(key: str, value: Unchecked) -> Unchecked:
    """A design's argument from its entry.

    A table of one entry is a distribution, as in {"uniform": [5, 15]}, or a list that is no factor
    of the grid, as in {"each": [1, 2]}. Anything else stands for itself.
    """
    if not isinstance(value, Mapping):
        return value
    forms = [*DISTRIBUTIONS, "each", "at"]
    if len(value) != 1:
        raise InputError(f"The table for {key} needs exactly one of {', '.join(forms)}.")
    ((form, numbers),) = value.items()
    check_choice(f"form of {key}", form, forms)
    if form not in DISTRIBUTIONS:
        return numbers
    distribution = DISTRIBUTIONS[form]
    parameters = list(distribution.__annotations__)
    listed = numbers if isinstance(numbers, list | tuple) else [numbers]
    if len(listed) != len(parameters):
        raise InputError(f"{form} for {key} takes [{', '.join(parameters)}], not {numbers}.")
    return distribution(*listed)


def design_to_json(design: Design) -> Entries:
    """Entries from which `build_design` makes the same design."""
    if template := observation_of(design).template:
        return _template_to_json(template)
    entries = {}
    for key in _SCHEDULE_KEYS:
        value = getattr(design, key)
        if value is not None:
            entries[key] = _write_value(value)
    entries["covariates"] = {name: _write_value(x) for name, x in design.covariates.items()}
    return entries


def _template_to_json(template: Template) -> Entries:
    fleet, coding, keep_truncation = template
    stored = fleet_to_json(fleet) | {"origin": ""}  # The same data in another file are the same.
    if len(fleet.actions.time):
        stored["actions"] = facts_to_json(fleet)["actions"]
    entries = {
        "like": stored,
        "covariates": list(coding.columns),
        "keep_truncation": keep_truncation,
    }
    if coding.stated:
        entries["reference"] = coding.stated
    if coding.sites:
        entries["sites"] = coding.sites
    return entries


def _write_value(value: Unchecked) -> Unchecked:
    """The entry that `_read_value` reads as this argument of a design."""
    if isinstance(value, Distribution):
        name, numbers = distribution_entry(value)
        return {name: numbers}
    plain = np.asarray(value).tolist()
    return {"each": plain} if np.ndim(value) else plain


def distribution_entry(distribution: Distribution) -> tuple[str, list[float]]:
    """Such as ("uniform", [5.0, 15.0]). So the name of its class is part of the stored format."""
    return type(distribution).__name__.lower(), list(vars(distribution).values())
