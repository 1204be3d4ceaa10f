"""Run one study on the default device and on the CPU, to compare their replicates and speeds."""

import time
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.numerics.execution.devices import usable_devices
from jaxpeb.studies.result import contents_of
from jaxpeb.studies.running import run_study
from jaxpeb.studies.study import Study

_COMPARED = 10_000  # replicates of each scenario
# Rounding may tip a rare random draw or verdict the other way, and moves estimates by far less.
_RARE, _CLOSE = 1e-3, {"float64": 1e-5, "float32": 0.05}


class Comparison(NamedTuple):
    """How the default device did against the CPU.

    Attributes:
        microseconds: The warm time for each fleet, on that device and on the CPU.
        differing: The share of replicates whose count, status or estimates differ.
        largest_gap: Among the others, the largest difference of an estimate, in standard errors.
    """

    device: str
    microseconds: tuple[float, float]
    compared: int
    differing: float
    largest_gap: float

    @property
    def agree(self) -> bool:
        """Whether rounding explains the differences."""
        return self.differing <= _RARE


def compare_devices(study: Study, replicates: int) -> Comparison:
    """Time `replicates` of each scenario on each, and compare the first of them."""
    tables, speeds = [], []
    for device in (None, jax.local_devices(backend="cpu")[0]):
        with jax.default_device(device):
            run_study(study, replicates=replicates)
            start = time.perf_counter()
            scenarios = contents_of(run_study(study, replicates=replicates)).definition["scenarios"]
            speeds.append((time.perf_counter() - start) / replicates / len(scenarios) * 1e6)
            tables.append(run_study(study, replicates=min(replicates, _COMPARED)).replicates())
    ours, cpu = tables
    names = [name[:-3] for name in cpu if name.endswith("_se")]
    gaps = np.fmax.reduce([abs(ours[k] - cpu[k]) / cpu[f"{k}_se"] for k in names], initial=0)
    same = (ours[["status", "failures"]] == cpu[["status", "failures"]]).all(axis=1)
    same &= gaps <= _CLOSE[study.precision]
    kinds = ", ".join(device.device_kind for device in usable_devices())
    largest = float(gaps.max(where=same.to_numpy(), initial=0))
    return Comparison(kinds, (speeds[0], speeds[1]), len(cpu), float(1 - same.mean()), largest)
