"""Ways in which a study could report a wrong number without a word."""

import contextlib
import importlib
import json
import shutil
import sys
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.studies.estimating import vectorising
from jaxpeb.studies.execution import shipping
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import RemainingPieces
from jaxpeb.studies.storage import piece_file
from tests.helpers import DATA, command

pytestmark = pytest.mark.usefixtures("on_numpy")

MODEL, DESIGN = "constant+gamma", peb.Design(10, 3.0)
TRUTH = {"lambda": 2, "delta": 0.4}


def study(replicates=100, **options):
    return peb.Study({"model": MODEL, **TRUTH}, DESIGN, replicates=replicates, **options)


def counts(replicates=100):
    return peb.simulate(MODEL, TRUTH, DESIGN, replicates=replicates).failures


def by_except(limit, replicate):
    try:
        return {"lambda": max(float(replicate.failures.max()) - limit, 0)}
    except Exception:
        return {"lambda": 0.0}


def by_suppress(limit, replicate):
    with contextlib.suppress(TypeError):
        return {"lambda": np.maximum(replicate.failures.max() - limit, 0)}
    return {"lambda": 0.0}


def test_a_trace_in_which_an_error_was_caught_is_not_used():
    limit = counts(4).max()  # So the replicates that are compared agree with the fallback.
    expected = np.maximum(counts(300).max(axis=1) - limit, 0)
    assert expected.any()
    own = {"except": partial(by_except, limit), "suppress": partial(by_suppress, limit)}
    result = peb.run_study(study(300, estimators=own))
    rows = result.replicates().set_index("model")["lambda"]
    np.testing.assert_array_equal(rows["except"], expected)
    np.testing.assert_array_equal(rows["suppress"], expected)


def test_a_clean_trace_is_used(monkeypatch):
    def spread(replicate):
        return sum(np.pi * x for x in (replicate.failures.std(), jnp.median(replicate.failures)))

    before = vectorising._on_device.programs
    peb.run_study(study(statistics={"spread": spread}))
    assert vectorising._on_device.programs == before + 1


class Scaled(peb.Baseline):
    name = "scaled"
    parameters = positive = ("level",)

    def __init__(self, factor):
        self.factor = factor

    def log_rate(self, params, t):
        return jnp.log(self.factor * params[0]) + 0 * t

    def cumulative(self, params, t):
        return self.factor * params[0] * t

    def inverse(self, params, expected):
        return expected / (self.factor * params[0])


def test_own_models_of_one_name_keep_their_own_settings():
    def namesakes(*factors):
        models = [peb.Model(Scaled(factor)) for factor in factors]
        return peb.Study({"model": models, "level": 0.5}, DESIGN, replicates=100)

    rows = peb.run_study(namesakes(1, 4), out="out").summary().query("quantity == 'level'")
    assert rows["variant"].tolist() == [0, 1]
    assert (rows["bias"].abs() < 4 * rows["bias_mcse"]).all()
    with pytest.raises(peb.InputError, match="another study"):
        peb.run_study(namesakes(4, 1), out="out")
    assert not peb.run_study(namesakes(1, 4, 2), out="out").missing


HELPERS = """
import os
Z = {"se": 1.0}
SCALE = 1.0

def error(n):
    return Z["se"] * n.std() / 3  # of the mean

def usable(n):
    return n.max() < 1000

def estimator(replicate):
    n = replicate.failures
    estimate = SCALE * float(os.environ.get("HELPERS_SCALE", 1)) * n.mean() / 3
    return {"lambda": (estimate if usable(n) else float("nan"), error(n) / 3)}
"""


@pytest.fixture
def helpers(monkeypatch):
    """Imports the module `own_helpers`, after one replacement in its text."""
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="", new=""):
        Path("own_helpers.py").write_text(HELPERS.replace(old, new))
        sys.modules.pop("own_helpers", None)
        importlib.invalidate_caches()
        return importlib.import_module("own_helpers")

    yield load
    sys.modules.pop("own_helpers", None)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("n.std() / 3", "n.std() / 6", "function error"),
        ("< 1000", "< 999", "function usable"),
        ('"se": 1.0', '"se": 0.5', "standard errors of own"),
    ],
)
def test_an_edited_helper_cannot_extend_a_folder(helpers, old, new, words):
    peb.run_study(study(20, estimators={"own": helpers().estimator}), out="out")
    with pytest.raises(peb.InputError, match=words):
        peb.run_study(study(40, estimators={"own": helpers(old, new).estimator}), out="out")
    commented = helpers("# of the mean", "# another comment")
    assert not peb.run_study(study(40, estimators={"own": commented.estimator}), out="out").missing


def test_without_hashes_of_helpers_the_stored_failures_of_fits_are_compared(helpers):
    peb.run_study(study(estimators={"own": helpers().estimator}), out="out")
    manifest = json.loads(Path("out/manifest.json").read_text())
    del manifest["called_code"], manifest["first_version"]
    Path("out/manifest.json").write_text(json.dumps(manifest | {"version": 2}))
    with pytest.raises(peb.InputError, match="failed fits of own"):
        peb.run_study(study(estimators={"own": helpers("< 1000", "< 20").estimator}), out="out")


def test_a_worker_gets_globals_as_they_are_and_refuses_what_else_differs(helpers, monkeypatch):
    module = helpers()
    module.SCALE = 3.0
    prepared = PreparedStudy(study(estimators={"own": module.estimator}))
    packed = shipping.pack(prepared, RemainingPieces(100, [100]))
    helpers()  # A worker imports it afresh.
    assert shipping.unpack(packed).study.estimators["own"].__globals__["SCALE"] == 3
    shipping._unpack_once.cache_clear()
    monkeypatch.setenv("HELPERS_SCALE", "2")
    with pytest.raises(peb.InputError, match=r"On a worker.*estimates of own"):
        shipping.unpack(packed)


def test_replicates_cannot_contradict_their_summary(helpers):
    module = helpers()
    result = peb.run_study(study(estimators={"own": module.estimator}))
    module.SCALE = 3.0
    with pytest.raises(peb.InputError, match="no longer gives the replicates"):
        result.replicates()
    module.SCALE = 1.0
    assert len(result.replicates()) == 200


def sometimes(replicate):
    n = replicate.failures
    lower = jnp.where(n[0] > 8, jnp.nan, n.mean() / 4)
    return {"lambda": (n.mean() / 3, lower, jnp.where(n[1] > 12, 0, n.mean() / 2))}


def test_estimates_without_an_interval_are_counted():
    n = counts()
    lacking = (n[:, 0] > 8) | (n[:, 1] > 12)
    covered = (n.mean(axis=1) / 4 <= 2) & (n.mean(axis=1) / 2 >= 2)
    own = {"sometimes": sometimes, "never": lambda r: {"lambda": r.failures.mean() / 3}}
    result = peb.run_study(study(estimators=own))
    rows = result.summary().query("quantity == 'lambda'").set_index("model")
    assert rows["undefined"].tolist() == rows["no_interval"].tolist() == [0, lacking.sum(), 0]
    assert rows.loc["sometimes", "coverage"] == pytest.approx(covered[~lacking].mean())
    assert f"left out of the coverage: lambda in {lacking.sum()}" in repr(result)


def test_a_contrast_is_the_mean_of_paired_differences():
    seen = {"gap": lambda r: r.estimates["own"]["lambda"] - r.intervals[MODEL]["lambda"][0]}
    own = {"own": sometimes, "fitted": lambda r: {"delta": r.fleet.failures.var()}}
    result = peb.run_study(study(estimators=own, statistics=seen), out="out")
    tables = {name: x.set_index("replicate") for name, x in result.replicates().groupby("model")}
    first, second = tables["own"], tables[MODEL]
    np.testing.assert_allclose(second["gap"], first["lambda"] - second["lambda_lower"])
    np.testing.assert_allclose(tables["fitted"]["delta"], counts().var(axis=1))

    def covers(table):
        inside = table.eval("lambda_lower <= 2 <= lambda_upper")
        return inside.astype(float).where(table["lambda_lower"] <= table["lambda_upper"])

    halved = {"own": lambda r: {"lambda": r.failures.mean() / 6}}
    row = peb.run_study(study(estimators=halved)).contrast("own", MODEL).iloc[0]
    estimate = second["lambda"]
    squared_errors = (estimate / 2 - 2) ** 2 - (estimate - 2) ** 2
    expected = [
        -estimate.mean() / 2,
        estimate.sem() / 2,
        squared_errors.mean(),
        squared_errors.sem(),
    ]
    assert row[["bias", "bias_mcse", "mse", "mse_mcse"]].tolist() == pytest.approx(expected)

    gain = covers(second) - covers(first)
    row = peb.load_study("out").contrast(MODEL, "own").iloc[0]
    expected = [gain.count(), gain.mean(), gain.sem()]
    assert row[["interval_pairs", "coverage", "coverage_mcse"]].tolist() == pytest.approx(expected)
    with pytest.raises(peb.InputError, match="share a quantity"):
        result.contrast("own", "fitted")


def test_a_folder_copied_over_its_older_copy_counts_each_replicate_once():
    peb.run_study(study(30), out="older")
    peb.run_study(study(70), out="older", shard="2/2")
    whole = peb.run_study(study(50), out="newer")
    shutil.copytree("newer", "older", dirs_exist_ok=True)
    expected = peb.run_study(study(70))
    for result in (peb.load_study("older"), peb.run_study(study(70), out="older")):
        pd.testing.assert_frame_equal(result.summary(), expected.summary())
        assert result.replicates()["replicate"].tolist() == list(range(70))
    assert len(whole.replicates()) == 50


def test_a_piece_of_another_study_is_refused_and_kept():
    peb.run_study(study(30), out="out")
    peb.run_study(study(50, seed=1), out="other")
    shutil.copytree("other/replicates", "out/replicates", dirs_exist_ok=True)
    for attempt in (lambda: peb.load_study("out"), lambda: peb.run_study(study(50), out="out")):
        with pytest.raises(peb.InputError, match="belongs to another study"):
            attempt()
    assert len(list(Path("out/replicates").iterdir())) == 2


def test_no_flipped_bit_of_a_piece_passes():
    peb.run_study(study(3), out="out")
    (path,) = Path("out/replicates").iterdir()
    content = path.read_bytes()
    assert len(piece_file.decode(content).table) == 3
    for place in range(len(content)):
        flipped = bytearray(content)
        flipped[place] ^= 1 << place % 8
        with pytest.raises((ValueError, OSError)):
            piece_file.decode(bytes(flipped))


def test_a_flipped_bit_in_the_footer_of_an_older_piece_changes_no_number():
    shutil.copytree(DATA / "v2/study", "old")
    folder = peb.load_study("old")._folder
    definition, piece = folder.manifest()["study"], folder.pieces()[0]
    path, expected = folder._file(piece), folder.read(definition, piece)
    content = path.read_bytes()
    for place in range(piece_file._footer_start(content), len(content), 7):
        flipped = bytearray(content)
        flipped[place] ^= 1 << place % 8
        path.write_bytes(flipped)
        with contextlib.suppress(peb.InputError):
            folder.columns(definition, piece)
            pd.testing.assert_frame_equal(
                folder.read(definition, piece).to_pandas(), expected.to_pandas()
            )


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[1, 2, 3], [4, 0, 0]], "system 1 .*padded with time 0"),
        ([[1, 2, 3], [4, 2, 0]], "system 1 .*padded with time 0"),
        ([[1, 2, 3], [0, 0, 4]], "system 1 .*padded with time 0"),
        ([[1, 5, 5], [1, 2, 3]], "system 0 .*padded with the end"),
        ([[1, 2, 5], [1, 2, 3]], "system 0 .*padded with the end"),
        ([[1, 2, 2], [1, 2, 3]], "system 0 .*padded with their last"),
        ([[1, 5, 5], [1, np.nan, np.nan]], "system 0 .*padded with the end"),
    ],
)
def test_times_that_are_padded_with_numbers_are_refused(rows, words):
    with pytest.raises(peb.InputError, match=words):
        peb.Fleets.from_times([rows], end=5)
    said_so = np.pad(np.array([rows], float), [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    assert peb.Fleets.from_times(said_so, end=5).failures[0, 0] == 3


def test_systems_that_all_stop_at_a_failure_or_fail_at_once_need_no_padding():
    assert peb.Fleets.from_times([[[1, 4], [2, 3]]], end=[4, 3]).failures.sum() == 4
    assert peb.Fleets.from_times([[[0, 4], [2, 3]]], end=5).failures.sum() == 4


def test_a_batch_says_when_it_leaves_covariates_out():
    fleets = peb.Fleets.from_counts([[3, 0, 7]], 1, covariates={"load": [1, 0, 2]})
    with pytest.warns(peb.JaxpebWarning, match=r"covariates=\['load'\]"):
        peb.fit_batch(fleets, "constant")
    assert list(peb.fit_batch(fleets, "constant", covariates=[]).params) == ["lambda"]


def test_output_for_machines_is_never_wrapped(capsys, monkeypatch):
    result = peb.run_study(study(10), out="out")
    lines = [
        "datasets bearings-simulated",
        "study out --json",
        "simulate --truth lambda=2,beta=1,delta=0",
    ]
    unwrapped = [command(capsys, line)[1] for line in lines]
    monkeypatch.setenv("COLUMNS", "12")
    assert [command(capsys, line)[1] for line in lines] == unwrapped
    for style in ("csv", "markdown", "latex"):
        assert command(capsys, f"study out --format {style}")[1] == result.format(style)
