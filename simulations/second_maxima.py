"""How often does the screen in `FleetModel.screen` pass over a higher maximum?

A batch searches for a second maximum only where the screen allows one, and only from the promising
starts. This fits awkward fleets that way and with the whole search.
Most are not from the model: some systems agree closely and the others are far off.
"""

import jax
import numpy as np
import pandas as pd

import jaxpeb as peb
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.fleets import source_of

FLEETS, LANES, PADDED = 102_400, 2048, 32


def awkward_blocks(ratio: float, generator: np.random.Generator) -> list:
    """Blocks of fleets of 2 to 20 systems whose exposures differ by up to `ratio`."""
    one = peb.read_fleet(pd.DataFrame({"system": [1], "failures": [1], "exposure": [1]}))
    template = Specification(resolve("constant")).pack(one)
    template = jax.tree.map(lambda x: np.repeat(x, LANES, axis=-1), template)
    blocks = []
    for _ in range(FLEETS // LANES):
        shape = (PADDED, LANES)
        systems = generator.integers(2, 21, LANES)
        active = np.arange(PADDED)[:, None] < systems
        large = generator.random(shape) < generator.random(LANES) ** 2
        depth = np.where(generator.random(LANES) < 0.5, ~large, generator.random(shape))
        exposure = ratio ** -depth.astype(float)
        spread = 10 ** generator.uniform(-1.5, 0.3, LANES)
        spread = spread * np.where(large, generator.random(LANES) ** 3, 1)
        mean = 10 ** generator.uniform(0, 3, LANES) * exposure
        counts = generator.poisson(mean * np.exp(spread * generator.normal(size=shape))) * active
        blocks.append(
            template._replace(
                failures=counts * 1.0,
                systems=systems * 1.0,
                counts=counts[None] * 1.0,
                windows=template.windows._replace(stop=exposure[None], active=active[None]),
                scaling=template.scaling._replace(
                    mean_count=np.maximum(counts.sum(0), 1) / systems
                ),
            )
        )
    return blocks


def report(name: str, problem: Problem) -> None:
    """Print how one climb, and the screened search, compare with a search of every fleet."""
    count, size = problem.blocks.count, len(problem.spec.parameters)
    first = problem.maximise(np.arange(count), np.full((size, count), np.nan))
    screened, searched = problem.solve().solution, problem.solve(thorough=True).solution

    def misses(found: Solution) -> int:
        # Two runs towards infinity stop at different places, and neither gives an estimate.
        both_endless = (found.status == Status.NO_MAXIMUM) & (searched.status == Status.NO_MAXIMUM)
        with np.errstate(invalid="ignore"):
            return int(np.sum((searched.loglik - found.loglik > 1e-5) & ~both_endless))

    print(
        f"{name:42} {count:7,} fleets, {first.multimodal.mean():4.0%} searched; "
        f"one climb misses {misses(first):4}, the screen misses {misses(screened)}"
    )


def main() -> None:
    """Print one row for each kind of fleet."""
    generator = np.random.default_rng(1)
    for model in ("constant+gamma", "constant+lognormal"):
        for ratio in (2, 3, 6, 12, 1000):
            blocks = awkward_blocks(ratio * 0.999, generator)[: None if "gamma" in model else 4]
            problem = Problem(
                Specification(resolve(model)), FleetBlocks(blocks, len(blocks) * LANES, LANES)
            )
            report(f"{model}, exposures 1 to {ratio}", problem)
    for m, y_m in ((2, 2), (6, 3), (6, 8), (30, 10)):
        truth, design = {"m": m, "a": m, "y_m": y_m}, peb.Design(10, peb.Uniform(5, 15))
        fleets = peb.simulate("conjugate-3", truth, design, replicates=2048)
        spec = Specification(resolve("conjugate-3"))
        report(f"conjugate-3, m = {m}, y_m = {y_m}", Problem(spec, source_of(fleets).blocks(spec)))


if __name__ == "__main__":
    main()
