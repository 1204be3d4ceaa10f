"""Run one study on the default device and on the CPU, to compare their replicates and speeds."""

import time
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.numerics.execution.devices import usable_devices
from jaxpeb.studies.result import contents_of
from jaxpeb.studies.running import run_study
from jaxpeb.studies.study import Study

# Rounding may tip a rare random draw or verdict the other way. This round share of the replicates
# may differ, and ten times its inverse are compared in each scenario, so that the share shows.
_RARE = 1e-3
_COMPARED = 10_000
# The gap between two estimates, in standard errors, that rounding explains. For float32 it is the
# bound behind `FLOAT32_SAFE`. For float64 it is a round choice, far below any statistical error.
_CLOSE = {"float64": 1e-5, "float32": 0.05}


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
    with jax.default_device(None):
        our_time = _microseconds_per_fleet(study, replicates)
        ours = run_study(study, replicates=min(replicates, _COMPARED)).replicates()
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        cpu_time = _microseconds_per_fleet(study, replicates)
        cpu = run_study(study, replicates=min(replicates, _COMPARED)).replicates()

    quantities = [name.removesuffix("_se") for name in cpu if name.endswith("_se")]
    gaps = [abs(ours[name] - cpu[name]) / cpu[f"{name}_se"] for name in quantities]
    worst_gap = np.fmax.reduce(gaps, initial=0)  # of each replicate
    exact = ["status", "failures"]
    same = (ours[exact] == cpu[exact]).all(axis=1) & (worst_gap <= _CLOSE[study.precision])
    return Comparison(
        device=", ".join(device.device_kind for device in usable_devices()),
        microseconds=(our_time, cpu_time),
        compared=len(cpu),
        differing=float(1 - same.mean()),
        largest_gap=float(worst_gap.max(where=same.to_numpy(), initial=0)),
    )


def _microseconds_per_fleet(study: Study, replicates: int) -> float:
    run_study(study, replicates=replicates)  # The first run compiles.
    start = time.perf_counter()
    result = run_study(study, replicates=replicates)
    seconds = time.perf_counter() - start
    scenarios = len(contents_of(result).definition["scenarios"])
    return seconds / replicates / scenarios * 1e6
