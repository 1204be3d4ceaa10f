"""Is this the study that a folder holds, or one that grows it?"""

import collections
import json
from pathlib import Path

from jaxpeb.errors import InputError
from jaxpeb.studies.definition import Definition
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.own_code.calls import PYTHON
from jaxpeb.studies.own_code.fingerprints import short_hash
from jaxpeb.studies.storage.manifest import Manifest


def stored_order(path: Path, manifest: Manifest, prepared: PreparedStudy) -> list[int]:
    """The positions of the study's scenarios: first the folder's, in its order, then any others.

    It refuses a study whose settings differ, or that lacks one of the folder's scenarios.
    """
    stored = manifest["study"]
    ours: Definition = json.loads(json.dumps(prepared.definition))  # as it would be read back
    settings = (stored.keys() | ours.keys()) - {"designs", "scenarios"}
    differing = sorted(key for key in settings if stored.get(key) != ours.get(key))

    positions = {key: i for i, key in enumerate(_scenario_keys(ours))}
    stored_keys = _scenario_keys(stored)
    if differing or any(key not in positions for key in stored_keys):
        raise _another_study(path, differing or ["scenarios"])
    order = [positions[key] for key in stored_keys]
    gained = set(range(len(prepared.cells))) - set(order)
    return order + sorted(gained)


def check_own_code(path: Path, manifest: Manifest, prepared: PreparedStudy) -> None:
    """Refuse a study whose own functions or models have other hashes than the folder's."""
    differing = []
    for name, before in manifest.get("own_code", {}).items():
        if prepared.own_code.get(name, before) != before:
            differing.append(f"settings of {name}")
    differing += [f"function {name}" for name in _changed_functions(manifest, prepared)]
    if differing:
        raise _another_study(path, differing)


def _another_study(path: Path, differing: list[str]) -> InputError:
    return InputError(
        f"{path} holds another study, which differs in its {' and '.join(differing)}. A study may "
        "gain scenarios, but must keep those that are stored. Choose another --out."
    )


def scenario_hash(definition: Definition, scenario: int) -> str:
    """What a piece carries, to tell it from one of another study."""
    settings = {key: x for key, x in definition.items() if key not in ("designs", "scenarios")}
    return short_hash(json.dumps(settings, sort_keys=True) + _content(definition, scenario))


def _changed_functions(manifest: Manifest, prepared: PreparedStudy) -> list[str]:
    """Those that the user's code reaches now or reached before, and that are not the same."""
    changed: set[str] = set()
    for key, before in manifest.get("called_code", {}).get(PYTHON, {}).items():
        now = prepared.called_code.get(key, before)
        changed.update(name for name, _ in before.items() ^ now.items())
    return sorted(changed)


def _scenario_keys(definition: Definition) -> list[tuple[str, int]]:
    """What identifies each scenario in any grid: its content, and which occurrence of that it is.

    A value may be listed twice. The design's labels are left out, as they depend on the grid.
    """
    keys = []
    occurrences: collections.Counter[str] = collections.Counter()
    for scenario in range(len(definition["scenarios"])):
        text = _content(definition, scenario)
        occurrences[text] += 1
        keys.append((text, occurrences[text]))
    return keys


def _content(definition: Definition, number: int) -> str:
    """All that decides a scenario's replicates, besides the settings, as a text."""
    scenario = definition["scenarios"][number]
    content = (
        scenario["labels"]["data_model"],
        scenario["labels"]["sampling"],
        definition["designs"][scenario["design"]],
        scenario["truth"],
        scenario["fits"],
        scenario.get("choices"),
        scenario.get("first_totals"),
    )
    return json.dumps(_as_floats(content), sort_keys=True)


def _as_floats(value: object) -> object:
    """A JSON value with 10 and 10.0 alike, and without the last bits, in which machines differ."""
    if isinstance(value, dict):
        return {key: _as_floats(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_as_floats(part) for part in value]
    if isinstance(value, int | float):
        return float(f"{value:.12g}")
    return value
