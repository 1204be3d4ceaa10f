"""Per-system posteriors and predictive counts, recovered from the draws."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.bayes.sampling import Sample
from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, check_finite, check_positive, check_probability, unknown
from jaxpeb.models.interface.posterior import Columns, Counts, Future, SystemPosteriors, WindowPath
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.groups import sum_by
from jaxpeb.numerics.sampling.bits import make_key

_FEWEST_DRAWS, _MOST_DRAWS = 400, 5000  # A limit's error is then 0.15 to 0.04 of an SD.
_MOST_CELLS = 2**22  # draws times windows, for some tens of megabytes in each array
_BINS = 20


def system_rates(sample: Sample, level: float) -> Columns:
    """Each system's posterior rate at its end."""
    rates = _drawn(sample, _posteriors(sample, 0).rates())
    lower, upper = np.quantile(rates, _ends(level), axis=0)
    return {
        "system": sample.fleet.names,
        "failures": sample.fleet.failures,
        "estimate": rates.mean(axis=0),
        "sd": rates.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "median": np.median(rates, axis=0),
    }


def replicated_counts(sample: Sample, level: float, system: str | None) -> Columns:
    """Observed and predicted counts in each interval, with systems that share one added up.

    Exact times are counted in 20 equal intervals of age.
    """
    coding = sample.spec.coding
    fleet = join_windows(sample.fleet, coding.columns)
    window, start, stop, observed = (
        np.arange(len(fleet.owner)),
        fleet.start,
        fleet.stop,
        fleet.counts,
    )
    edges = start, stop
    if fleet.times is not None:
        cuts = np.linspace(0, stop.max(), _BINS + 1)
        step = np.clip(np.searchsorted(cuts, fleet.times) - 1, 0, _BINS - 1)
        observed = np.bincount(failure_windows(fleet) * _BINS + step, minlength=len(window) * _BINS)
        window, step = np.indices((len(window), _BINS)).reshape(2, -1)
        edges = cuts[step], cuts[step + 1]
        start, stop = np.maximum(start[window], edges[0]), np.minimum(stop[window], edges[1])
    kept = (stop > start) | (observed > 0)
    if system is not None:
        kept &= fleet.owner[window] == _position(fleet, system)
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((edges[0][rows], edges[1][rows]))]
    pairs, group = np.unique(
        np.stack([edges[1][rows], edges[0][rows]]), axis=1, return_inverse=True
    )
    covariates = coding.matrix(fleet).take(window[rows])
    means = _along(
        sample, WindowPath(fleet.owner[window[rows]], start[rows], stop[rows], covariates)
    )
    counted = sum_by(group.ravel(), observed[rows])
    table = {
        "start": pairs[1],
        "stop": pairs[0],
        "observed": counted,
        "cumulative_observed": np.cumsum(counted),
    }
    return table | _counts(sample, sum_by(group.ravel(), means), level)


def future_counts(sample: Sample, path: float | Mapping[str, ArrayLike], level: float) -> Columns:
    """Counts in the rows of `path`, and their running total."""
    fleet, coding = sample.fleet, sample.spec.coding
    if not hasattr(path, "keys"):
        future = Future(check_positive("The horizon", path), coding.given_terms({}))
        outlook = _posteriors(sample, 0).counts(future)
        means, end = _drawn(sample, outlook.mixtures)[:, ~fleet.retired], fleet.end[~fleet.retired]
        table = {"system": fleet.names[~fleet.retired], "start": end, "stop": end + future.horizon}
        return table | _counts(sample, means, level, drawn=outlook.totals is not None)
    columns = _path_columns(path, coding)  # type: ignore[arg-type]
    system = np.full(len(columns["start"]), 0 if len(fleet) == 1 else -1)
    if "system" in columns:
        system = np.array([_position(fleet, name) for name in columns["system"]])
    rows = WindowPath(
        system, columns["start"], columns["stop"], coding.encode(columns, len(system))
    )
    return columns | _counts(sample, _along(sample, rows), level)


def _path_columns(path: Mapping[str, ArrayLike], coding: Covariates) -> Columns:
    needed = ["start", "stop", *coding.columns]
    if missing := [name for name in needed if name not in path]:
        raise InputError(
            f"The path needs the columns {', '.join(needed)}; it lacks {', '.join(missing)}."
        )
    names = ["system"] * ("system" in path) + needed
    try:
        given = np.broadcast_arrays(*(np.array(path[name], object, ndmin=1) for name in names))
    except ValueError:
        raise InputError("The columns of the path differ in length.") from None
    columns = dict(zip(names, given, strict=True))
    for name in (name for name in needed if name not in coding.levels):
        columns[name] = np.array([check_finite(f"{name} in the path", x) for x in columns[name]])
    if (
        not len(given[0])
        or (columns["start"] < 0).any()
        or (columns["stop"] <= columns["start"]).any()
    ):
        raise InputError("The path needs at least one row, and each needs 0 <= start < stop.")
    return columns


def _position(fleet: Fleet, name: object) -> int:
    found = np.flatnonzero(fleet.names == str(name))
    if not len(found):
        raise unknown("system", name, fleet.names[:30])
    return int(found[0])


def _ends(level: float) -> list[float]:
    return [(1 - check_probability("level", level)) / 2, (1 + level) / 2]


def _counts(sample: Sample, means: np.ndarray, level: float, *, drawn: bool = False) -> Columns:
    """The bands of Poisson counts with these means, or of `means` that are `drawn` counts."""
    generator = np.random.default_rng(make_key(sample.seed, "counts"))
    counts = means if drawn else generator.poisson(np.minimum(means, 1e15))
    table: Columns = {}
    for prefix, mean, each in (
        ("", means, counts),
        ("cumulative_", means.cumsum(1), counts.cumsum(1)),
    ):
        lower, upper = np.quantile(each, _ends(level), axis=0, method="inverted_cdf")
        table |= {
            f"{prefix}mean": mean.mean(axis=0),
            f"{prefix}lower": lower,
            f"{prefix}upper": upper,
        }
    return table


def _posteriors(sample: Sample, windows: int) -> SystemPosteriors:
    cells = max(windows, len(sample.fleet.owner))
    return sample.systems(int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS)))


def _generator(sample: Sample) -> np.random.Generator:
    return np.random.default_rng(make_key(sample.seed, "systems"))


def _along(sample: Sample, path: WindowPath) -> np.ndarray:
    """The (draws, windows) expected counts, with each system's own factor."""
    return _posteriors(sample, len(path.system)).sample(path, _generator(sample))


def _drawn(sample: Sample, mixtures: Iterator[Counts]) -> np.ndarray:
    """One value of each system at each draw."""
    generator = _generator(sample)
    return np.hstack(
        [
            x.counts if isinstance(x, Draws) else x.sample(generator, np.arange(len(x.mean)))
            for x in mixtures
        ]
    )
