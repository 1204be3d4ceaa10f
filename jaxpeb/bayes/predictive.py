"""Per-system posteriors and predictive counts, recovered from the draws.

The frailties were integrated out for sampling. So at each draw of the parameters, each system's
factor is drawn from its conditional posterior, and then its counts given that factor.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.bayes.sampling import Sample
from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, check_finite, check_positive, check_probability, unknown
from jaxpeb.inference.forecasts.seasons import through_the_seasons
from jaxpeb.models.interface.posterior import Columns, Future, SystemPosteriors, WindowPath
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.groups import sum_by
from jaxpeb.numerics.sampling.bits import make_key

# From n draws, a normal's 95% limit has a Monte Carlo error of 2.7 / sqrt(n) standard deviations.
_FEWEST_DRAWS = 400  # 0.13 of one
_MOST_DRAWS = 5000  # 0.04 of one
_MOST_CELLS = 2**22  # draws times windows, for some tens of megabytes in each array
_AGE_BINS = 20  # for exact times: a round number of rows for a table or a plot
_LARGEST_MEAN = 1e15  # NumPy refuses a Poisson mean near 2^63, which a vague posterior can draw.
_MOST_SUGGESTED = 30  # names of systems in a message
_NEW_SYSTEM = -1  # in a `WindowPath`

#: Rows of `start`, `stop`, covariates and perhaps `system`, by column.
PathTable = Mapping[str, ArrayLike]


class _Cells(NamedTuple):
    """The observed windows, or their parts in each bin of age. Each array has an entry for each.

    Attributes:
        window: Which window of the fleet it is part of.
        start, stop: The ages that it covers.
        failures: How many it had.
        row_start, row_stop: The interval in whose row of the table it is counted.
    """

    window: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    failures: np.ndarray
    row_start: np.ndarray
    row_stop: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Cells":
        return _Cells(*(field[chosen] for field in self))


def system_rates(sample: Sample, level: float) -> Columns:
    """Each system's posterior rate at its end."""
    rates = _draw_each(sample, None)
    lower, upper = np.quantile(rates, _tail_probabilities(level), axis=0)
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

    Exact times are counted in 20 equal intervals of age. The rows are in order of their stops.
    """
    coding = sample.spec.coding
    fleet = join_windows(sample.fleet, coding.columns)
    cells = _cells_of(fleet)
    kept = (cells.stop > cells.start) | (cells.failures > 0)
    if system is not None:
        kept &= fleet.owner[cells.window] == _position(fleet, system)
    cells = cells.take(kept)
    cells = cells.take(np.lexsort((cells.row_start, cells.row_stop)))

    intervals = np.stack([cells.row_stop, cells.row_start])
    (stop, start), row = np.unique(intervals, axis=1, return_inverse=True)
    row = row.ravel()
    covariates = coding.matrix(fleet).take(cells.window)
    path = WindowPath(fleet.owner[cells.window], cells.start, cells.stop, covariates)
    means = sum_by(row, _expected_counts(sample, path))
    observed = sum_by(row, cells.failures)
    table = {
        "start": start,
        "stop": stop,
        "observed": observed,
        "cumulative_observed": np.cumsum(observed),
    }
    return table | _bands(means, _poisson_counts(sample, means), level)


def _cells_of(fleet: Fleet) -> _Cells:
    """Its windows; or with exact times, each window in each bin, even where they do not overlap."""
    windows = len(fleet.owner)
    if fleet.times is None:
        every = np.arange(windows)
        return _Cells(every, fleet.start, fleet.stop, fleet.counts, fleet.start, fleet.stop)

    edges = np.linspace(0, fleet.stop.max(), _AGE_BINS + 1)
    bin_of_failure = np.clip(np.searchsorted(edges, fleet.times) - 1, 0, _AGE_BINS - 1)
    cell_of_failure = failure_windows(fleet) * _AGE_BINS + bin_of_failure
    window, age_bin = np.indices((windows, _AGE_BINS)).reshape(2, -1)
    return _Cells(
        window=window,
        start=np.maximum(fleet.start[window], edges[age_bin]),
        stop=np.minimum(fleet.stop[window], edges[age_bin + 1]),
        failures=np.bincount(cell_of_failure, minlength=len(window)),
        row_start=edges[age_bin],
        row_stop=edges[age_bin + 1],
    )


def future_counts(sample: Sample, path: float | PathTable, level: float) -> Columns:
    """Counts in the rows of `path`, or of each system over a horizon; and their running total."""
    if _is_table(path):
        return _counts_on_path(sample, path, level)
    return _counts_to_horizon(sample, check_positive("The horizon", path), level)


def _is_table(path: float | PathTable) -> TypeGuard[PathTable]:
    return hasattr(path, "keys")  # A DataFrame acts as a Mapping, but is no instance of one.


def _counts_to_horizon(sample: Sample, horizon: float, level: float) -> Columns:
    """A row for each system in service, from its end and at its last covariates."""
    fleet = sample.fleet
    in_service = ~fleet.retired
    future = Future(horizon, sample.spec.coding.given_terms({}))
    drawn = _draw_each(sample, through_the_seasons(future, sample.spec, fleet))[:, in_service]
    # Those are Poisson means, unless the model had to simulate the counts themselves.
    simulated = sample.spec.model.offers.repair is not None
    counts = drawn if simulated else _poisson_counts(sample, drawn)
    end = fleet.end[in_service]
    table = {"system": fleet.names[in_service], "start": end, "stop": end + horizon}
    return table | _bands(drawn, counts, level)


def _counts_on_path(sample: Sample, path: PathTable, level: float) -> Columns:
    fleet = sample.fleet
    coding = sample.spec.coding
    columns = _checked_columns(path, coding)
    rows = len(columns["start"])
    if "system" in columns:
        system = np.array([_position(fleet, name) for name in columns["system"]])
    elif len(fleet) == 1:
        system = np.full(rows, 0)
    else:
        system = np.full(rows, _NEW_SYSTEM)
    windows = WindowPath(system, columns["start"], columns["stop"], coding.encode(columns, rows))
    means = _expected_counts(sample, windows)
    return columns | _bands(means, _poisson_counts(sample, means), level)


def _checked_columns(path: PathTable, coding: Covariates) -> Columns:
    """The columns of `path` that the model reads, at one length, and as numbers where they are."""
    needed = ["start", "stop", *coding.columns]
    if missing := [name for name in needed if name not in path]:
        raise InputError(
            f"The path needs the columns {', '.join(needed)}; it lacks {', '.join(missing)}."
        )
    names = ["system", *needed] if "system" in path else needed
    try:
        given = np.broadcast_arrays(*(np.array(path[name], object, ndmin=1) for name in names))
    except ValueError:
        raise InputError("The columns of the path differ in length.") from None
    columns = dict(zip(names, given, strict=True))
    numeric = [name for name in needed if name not in coding.levels]
    for name in numeric:
        columns[name] = np.array([check_finite(f"{name} in the path", x) for x in columns[name]])
    start = columns["start"]
    if not len(start) or (start < 0).any() or (columns["stop"] <= start).any():
        raise InputError("The path needs at least one row, and each needs 0 <= start < stop.")
    return columns


def _position(fleet: Fleet, name: object) -> int:
    found = np.flatnonzero(fleet.names == str(name))
    if not len(found):
        raise unknown("system", name, fleet.names[:_MOST_SUGGESTED])
    return int(found[0])


def _tail_probabilities(level: float) -> list[float]:
    level = check_probability("level", level)
    return [(1 - level) / 2, (1 + level) / 2]


def _bands(means: np.ndarray, counts: np.ndarray, level: float) -> Columns:
    """The mean and limits of each row and of the running total, from (draws, rows) arrays."""
    tails = _tail_probabilities(level)
    lower, upper = np.quantile(counts, tails, axis=0, method="inverted_cdf")
    total_lower, total_upper = np.quantile(counts.cumsum(1), tails, axis=0, method="inverted_cdf")
    return {
        "mean": means.mean(axis=0),
        "lower": lower,
        "upper": upper,
        "cumulative_mean": means.cumsum(1).mean(axis=0),
        "cumulative_lower": total_lower,
        "cumulative_upper": total_upper,
    }


def _posteriors(sample: Sample, windows: int = 0) -> SystemPosteriors:
    """The systems' posteriors, on as many draws as fit beside the fleet's or these `windows`."""
    return sample.systems(_most_draws(sample, windows))


def _most_draws(sample: Sample, windows: int = 0) -> int:
    cells_per_draw = max(windows, len(sample.fleet.owner))
    return int(np.clip(_MOST_CELLS // cells_per_draw, _FEWEST_DRAWS, _MOST_DRAWS))


def _generator(sample: Sample, purpose: str) -> np.random.Generator:
    return np.random.default_rng(make_key(sample.seed, purpose))


def _poisson_counts(sample: Sample, means: np.ndarray) -> np.ndarray:
    return _generator(sample, "counts").poisson(np.minimum(means, _LARGEST_MEAN))


def _expected_counts(sample: Sample, path: WindowPath) -> np.ndarray:
    """The (draws, windows) expected counts, with each system's own factor."""
    posteriors = _posteriors(sample, windows=len(path.system))
    return posteriors.sample(path, _generator(sample, "systems"))


def _draw_each(sample: Sample, future: Future | None) -> np.ndarray:
    """The (draws, systems) rates, or values in a `future`, with one row for each draw."""
    posteriors = _posteriors(sample)
    if future and sample.spec.model.offers.repair:
        runs = posteriors.counts(future).mixtures
        return np.hstack([run.counts for run in runs if isinstance(run, Draws)])
    nodes = np.arange(sample.thinned(_most_draws(sample)).shape[1])
    return posteriors.draw(future, nodes, _generator(sample, "systems"))
