"""Designs as study files write them, and as manifests store them."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.storing import facts_to_json, fleet_from_json, fleet_to_json
from jaxpeb.errors import InputError, check_choice
from jaxpeb.reading import datasets
from jaxpeb.reading.stages import read_fleet
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.distributions import DISTRIBUTIONS, Distribution

DESIGN_KEYS = (
    "systems",
    "end",
    "failures",
    "inspections",
    "maintenance",
    "covariates",
    "like",
    "keep_truncation",
    "reference",
)


def build_design(entries: Mapping[str, Any], folder: Path) -> Design:
    """The design with one value for each of these keys. A file's path is taken from `folder`."""
    if "like" in entries:
        if extra := set(entries) - {"like", "covariates", "keep_truncation", "reference"}:
            raise InputError(f"A design `like` a real fleet takes no {', '.join(sorted(extra))}.")
        keep = bool(entries.get("keep_truncation", True))
        fleet, reference = _fleet(entries["like"], folder), entries.get("reference")
        return Design.of(
            fleet, entries.get("covariates"), keep_truncation=keep, reference=reference
        )
    if "systems" not in entries or entries.keys() & {"keep_truncation", "reference"}:
        raise InputError(
            "The design needs `systems`, or else `like` with the name of a data set or file."
        )
    covariates = entries.get("covariates", {})
    if not isinstance(covariates, Mapping):
        raise InputError("Write covariates as a table, such as { load = { normal = [0, 1] } }.")
    plain = {key: _value(key, value) for key, value in entries.items() if key != "covariates"}
    return Design(**plain, covariates={name: _value(name, x) for name, x in covariates.items()})


def design_to_json(design: Design) -> dict[str, Any]:
    """Entries from which `build_design` makes the same design."""
    if template := observation_of(design).template:
        fleet, coding, keep = template
        stored = fleet_to_json(fleet) | {"origin": ""}
        if len(fleet.actions.time):
            stored["actions"] = facts_to_json(fleet)["actions"]
        entries = {"like": stored, "covariates": list(coding.columns), "keep_truncation": keep}
        return entries | ({"reference": coding.stated} if coding.stated else {})
    given = {
        key: getattr(design, key) for key in DESIGN_KEYS[:5] if getattr(design, key) is not None
    }
    covariates = {name: _written(value) for name, value in design.covariates.items()}
    return {key: _written(value) for key, value in given.items()} | {"covariates": covariates}


def distinct_labels(designs: Sequence[Design]) -> list[dict[str, Any]]:
    """Short values for a summary, with as many as it takes to tell different designs apart."""
    labels, digests = list(map(_labels, designs)), [observation_of(x).digest for x in designs]
    numbers = [list(dict.fromkeys(digests)).index(digest) for digest in digests]
    for name, values in (("covariates", list(map(_covariates, designs))), ("design", numbers)):
        ambiguous = len(set(map(repr, labels))) < len(
            set(zip(map(repr, labels), digests, strict=True))
        )
        if ambiguous and len(set(values)) > 1:
            labels = [x | {name: value} for x, value in zip(labels, values, strict=True)]
    return labels


def _covariates(design: Design) -> str:
    described = {
        k: f"{k} ~ {_words(x)}" for k, x in design.covariates.items() if isinstance(x, Distribution)
    }
    return ", ".join(described.get(k, k) for k in observation_of(design).coding.columns) or "none"


def _words(value: Distribution) -> str:
    return f"{type(value).__name__.lower()}({', '.join(f'{x:g}' for x in vars(value).values())})"


def _labels(design: Design) -> dict[str, Any]:
    labels: dict[str, Any] = {"systems": design.systems}
    for key, label in (
        ("end", "end"),
        ("failures", "stop_at_failure"),
        ("inspections", "inspections"),
    ):
        value = getattr(design, key)
        if isinstance(value, Distribution):
            labels[label] = _words(value)
        elif np.ndim(value):
            labels[label] = f"{len(value)} from {min(value):g} to {max(value):g}"
        elif value is not None:
            labels[label] = np.asarray(value).item()
    return labels


def _fleet(source: Any, folder: Path) -> Fleet:
    if isinstance(source, Fleet):
        return source
    if isinstance(source, dict) and "owner" in source:
        return fleet_from_json(source)
    if not isinstance(source, str | Path):
        raise InputError(f"`like` takes the name of a data set or a file, not {source!r}.")
    return (
        datasets.load(str(source))
        if source in datasets.DESCRIPTIONS
        else read_fleet(folder / source)
    )


def _value(key: str, value: Any) -> Any:
    """A table of one entry is a distribution, or a list that is no factor of the grid."""
    if not isinstance(value, Mapping):
        return value
    forms = [*DISTRIBUTIONS, "each", "at"]
    if len(value) != 1:
        raise InputError(f"The table for {key} needs exactly one of {', '.join(forms)}.")
    ((form, numbers),) = value.items()
    if check_choice(f"form of {key}", form, forms) not in DISTRIBUTIONS:
        return numbers
    kind, listed = DISTRIBUTIONS[form], numbers if isinstance(numbers, list | tuple) else [numbers]
    if len(listed) != len(kind.__annotations__):
        raise InputError(
            f"{form} for {key} takes [{', '.join(kind.__annotations__)}], not {numbers}."
        )
    return kind(*listed)


def _written(value: Any) -> Any:
    if isinstance(value, Distribution):
        return {type(value).__name__.lower(): list(astuple(value))}  # type: ignore[call-overload]
    plain = np.asarray(value).tolist()
    return {"each": plain} if np.ndim(value) else plain
