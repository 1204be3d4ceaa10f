"""Leave each adjustment of the default interval out in turn, on the same simulated fleets."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import ndtri

import jaxpeb as peb
from jaxpeb.inference.intervals import block_default, default, outer_profile, posterior_points
from jaxpeb.inference.intervals.likelihood_limits import boundary_cuts
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.numerics.types import Array, namespace

HERE = Path(__file__).parent
Z = ndtri(0.975)


class Cell(NamedTuple):
    """Simulated fleets, and the quantity whose coverage, or else median log width, is measured."""

    truth: dict
    design: peb.Design
    quantity: str
    width: bool = False
    replicates: int = 2000


def equal_ends(systems: int, failures: float, delta: float) -> tuple[dict, peb.Design]:
    """Systems that expect so many failures each by the age of 10."""
    truth = {"model": "power-law+gamma", "lambda": failures / 10**1.5, "beta": 1.5, "delta": delta}
    return truth, peb.Design(systems, 10.0)


def cells() -> dict[str, Cell]:
    """By the name that the docs give each."""
    late = {"model": "power-law+gamma", "lambda": 0.2, "beta": 1, "delta": 1}
    late_entry = peb.Design.of(peb.read_fleet(HERE / "atlas" / "late-entry.csv"))
    single = {"model": "power-law", "lambda": 0.158, "beta": 1.5}
    kijima = {"model": "power-law+kijima-1", "lambda": 0.2, "beta": 2.2, "q": 0.3}
    pieces = {"model": "piecewise(2,7)", "rate_1": 1, "rate_2": 0.1, "rate_3": 1}
    return {
        "2 x 200": Cell(*equal_ends(2, 200, 1), "lambda"),
        "2 x 1, width": Cell(*equal_ends(2, 1, 1), "lambda", width=True),
        "20 x 0.2": Cell(*equal_ends(20, 0.2, 1), "delta"),
        "3 x 5": Cell(*equal_ends(3, 5, 0.1), "delta"),
        "one system": Cell(single, peb.Design(1, failures=3), "scale"),
        "late entry": Cell(late, late_entry, "delta"),
        "late entry, width": Cell(late, late_entry, "beta", width=True),
        "Kijima I": Cell(kijima, peb.Design(5, 10.0), "q", replicates=300),
        "piecewise": Cell(pieces, peb.Design(5, 10.0), "rate_2"),
    }


def normal_level() -> Iterator[contextlib.AbstractContextManager]:
    """The level is normal at a node."""

    def deviation(_: object, variance: Array, scores: np.ndarray) -> Array:
        return namespace(variance).sqrt(variance) * scores[0]

    yield patch.object(posterior_points, "_level_deviation", deviation)


def improper_prior() -> Iterator[contextlib.AbstractContextManager]:
    """delta's prior loses its factor 1 / (1 + delta / 4)."""
    yield patch.object(Mixing.jeffreys_log_prior, "__defaults__", (np.inf,))


def no_profile() -> Iterator[contextlib.AbstractContextManager]:
    """The posterior's limits are not widened to hold the profile's."""
    in_a_block = block_default._profile_limit  # noqa: SLF001

    def of_fleets(_: object, __: object, at: object, *___: object) -> np.ndarray:
        return np.full((2, *at.value.shape), np.nan)

    def of_block(*arguments: object) -> tuple[Array, Array]:
        limit, too_far = in_a_block(*arguments)
        return limit * np.nan, too_far & False

    yield patch.object(default, "profile_limits", of_fleets)
    yield patch.object(block_default, "_profile_limit", of_block)


def even_cut() -> Iterator[contextlib.AbstractContextManager]:
    """z in place of k(d)."""
    cuts = np.full_like(boundary_cuts(0.95), Z)
    for module in (block_default, outer_profile):
        yield patch.object(module, "boundary_cuts", lambda _: cuts)


def no_profile_of_delta() -> Iterator[contextlib.AbstractContextManager]:
    """delta's profile interval shrinks to the estimate."""
    for module in (block_default, default):
        yield patch.object(module, "PROFILE_SHARE", 1e-3)


def whole_profile_of_delta() -> Iterator[contextlib.AbstractContextManager]:
    """z in place of 0.7 z."""
    for module in (block_default, default):
        yield patch.object(module, "PROFILE_SHARE", 1.0)


def usual_cut_of_a_piece() -> Iterator[contextlib.AbstractContextManager]:
    """An empty piece has the chi-square's cut."""
    yield patch.object(default, "_z_without_failures", lambda _: Z)


def as_it_is() -> Iterator[contextlib.AbstractContextManager]:
    """Nothing is left out."""
    yield from ()


VARIANTS = {
    as_it_is: list(cells()),
    normal_level: ["2 x 200", "one system"],
    improper_prior: ["2 x 1, width", "2 x 200"],
    no_profile: ["late entry, width", "Kijima I"],
    even_cut: ["20 x 0.2"],
    no_profile_of_delta: ["late entry"],
    whole_profile_of_delta: ["3 x 5"],
    usual_cut_of_a_piece: ["piecewise"],
}


def measure(cell: Cell) -> str:
    """The cell's figure, among the fleets that have an estimate."""
    options = {"intervals": "posterior", "derived": True, "seed": 1}
    result = peb.run_study(
        peb.Study(cell.truth, cell.design, replicates=cell.replicates, **options)
    )
    if not cell.width:
        return f"{result.summary().set_index('quantity')['coverage'][cell.quantity]:.1%}"
    limits = result.replicates()[[f"{cell.quantity}_lower", f"{cell.quantity}_upper"]].dropna()
    with np.errstate(divide="ignore"):
        return f"{np.median(np.diff(np.log(limits.to_numpy()))):.3g}"


def report(position: int) -> None:
    """Print the cells of one variant."""
    variant, names = list(VARIANTS.items())[position]
    with contextlib.ExitStack() as stack:
        for change in variant():
            stack.enter_context(change)
        for name in names:
            print(f"{variant.__name__:24}{name:20}{measure(cells()[name])}", flush=True)


def main() -> None:
    """Each variant has a process of its own and no cache, so that none meets another's kernels."""
    os.environ["JAXPEB_CACHE_DIR"] = ""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.map(report, range(len(VARIANTS)), chunksize=1)


if __name__ == "__main__":
    main()
