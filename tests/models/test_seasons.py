"""Seasons, against failures and days that pandas counts by the calendar."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from tests.helpers import command, read, strict_json

pytestmark = pytest.mark.usefixtures("on_numpy")

AS_OF = "2024-12-31"
INSTALLED = {"A": "2022-02-10", "B": "2023-01-01", "C": "2023-06-30"}


def days_of(installed):
    """Each day that a system is at risk on: those after its first, up to the as-of date."""
    return pd.date_range(installed, AS_OF)[1:]


@pytest.fixture(scope="module")
def log():
    generator = np.random.default_rng(1)
    parts = []
    for name, installed in INSTALLED.items():
        days = days_of(installed)
        chance = np.where(days.quarter == 1, 0.2, 0.06)
        # The first and the last day of a month are where a count would go astray.
        failed = (generator.random(len(days)) < chance) | days.is_quarter_start | days.is_month_end
        parts.append(pd.DataFrame({"system": name, "installed": installed, "date": days[failed]}))
    return pd.concat(parts)


def fleet_of(log, **options):
    return peb.read_fleet(log, end=AS_OF, **options)


def daily_rates(log, unit):
    """The maximum-likelihood rate of each quarter or month: its failures over its days."""
    days = np.concatenate([getattr(days_of(day), unit) for day in INSTALLED.values()])
    return np.bincount(getattr(log["date"].dt, unit))[1:] / np.bincount(days)[1:]


@pytest.mark.parametrize("unit", ["quarter", "month"])
def test_each_factor_is_its_failures_over_its_days(log, unit):
    fit = peb.fit(fleet_of(log), "constant", seasons=unit)
    level, *effects = fit.params.values()
    np.testing.assert_allclose(level * np.exp([0, *effects]), daily_rates(log, unit), rtol=1e-6)
    assert list(fit.params)[1] == {"quarter": "season[Q2]", "month": "season[Feb]"}[unit]


def test_a_forecast_follows_the_calendar_month_by_month(log):
    fit = peb.fit(fleet_of(log, time_unit="weeks"), "constant", seasons="quarter")
    rates = 3 * daily_rates(log, "quarter")
    forecast = fit.predict(135 / 7, periods="month")
    periods = forecast.periods
    assert list(periods.index) == [f"2025-0{month}" for month in range(1, 6)]
    expected = np.array([31, 28, 31, 30, 15]) * rates[[0, 0, 0, 1, 1]]
    np.testing.assert_allclose(periods["expected"], expected, rtol=1e-5)
    assert forecast.fleet["expected"] == pytest.approx(expected.sum(), rel=1e-5)
    assert "follows the seasons from 2024-12-31" in repr(forecast)
    summer = fit.predict(1, covariates={"season": "Q3"})
    assert summer.fleet["expected"] == pytest.approx(7 * rates[2], rel=1e-5)


def test_a_time_of_day_belongs_to_its_own_date():
    times = ["2024-03-31 23:30", "2024-04-01 00:00", "2024-09-30 12:00", "2024-10-01 00:10"]
    log = {"system": "A", "installed": "2024-01-01", "date": times}
    fleet = peb.fit(peb.read_fleet(log, end="2025-01-01"), "constant", seasons="quarter").fleet
    assert fleet.columns["season"][fleet.counts > 0].tolist() == ["Q1", "Q2", "Q3", "Q4"]


def test_the_calendar_is_saved_and_survives_an_update(log, capsys):
    old = log[log["system"] != "C"]
    old.to_csv("old.csv", index=False)
    command(
        capsys,
        f"fit old.csv --end {AS_OF} --model constant --seasons quarter --save fit.json --json",
    )
    _, out, _ = command(capsys, "predict fit.json --horizon 181 --periods quarter --json")
    assert [row["period"] for row in strict_json(out)["periods"]] == ["2025-Q1", "2025-Q2"]
    updated = peb.load_fit("fit.json").update(fleet_of(log[log["system"] == "C"]))
    whole = peb.fit(fleet_of(log), "constant", seasons="quarter")
    assert updated.params == pytest.approx(whole.params, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:3 systems say little")
def test_findings_batches_and_overhauls_allow_for_the_seasons(log, capsys):
    log.to_csv("log.csv", index=False)
    _, out, _ = command(capsys, f"fit log.csv --end {AS_OF} --seasons quarter --report page.html")
    assert "Failures follow the seasons." in out
    fleet = fleet_of(log)
    options = {"seasons": "quarter", "fixed": {"beta": 2}}
    fit = peb.fit(fleet, "power-law", **options)
    batch = peb.fit_batch([fleet, fleet], "power-law", **options).predict(50)
    assert batch.fleet["expected"][1] == pytest.approx(fit.predict(50).fleet["expected"])
    level, _, *effects = fit.params.values()
    age = (4 / (level * np.exp([0, *effects]).mean())) ** 0.5
    assert fit.overhaul(1, 4).age["estimate"] == pytest.approx(age, rel=0.005)


def test_seasons_need_dates_and_every_season():
    with pytest.raises(peb.InputError, match="Seasons need dates"):
        peb.fit(peb.datasets.load("aircon"), seasons="quarter")
    with pytest.raises(peb.InputError, match="need dates"):
        peb.fit(read("system,failures,exposure\n1,2,5"), "constant").predict(9, periods="month")
    spring = {"system": "A", "installed": "2024-01-01", "date": ["2024-02-01", "2024-05-01"]}
    fleet = peb.read_fleet(spring, end="2024-06-01")
    with pytest.raises(peb.InputError, match="no failure in Q3, Q4"):
        peb.fit(fleet, seasons="quarter")
    with pytest.raises(peb.InputError, match="quarter, month"):
        peb.fit(fleet, seasons="winter")


def test_counts_must_each_lie_within_a_season():
    edges = pd.date_range("2023-01-01", periods=9, freq="QS").strftime("%Y-%m-%d")
    rows = [f"A,{edges[i]},{edges[i + 1]},{8 - i}" for i in range(8)]
    fleet = peb.read_fleet(io.StringIO("\n".join(["system,start,stop,count", *rows])))
    fit = peb.fit(fleet, "constant", seasons="quarter")
    assert fit.params["lambda"] == pytest.approx((8 + 4) / (90 + 91))
    with pytest.raises(peb.InputError, match="from 2023-01-01 to 2023-04-01, which spans"):
        peb.fit(fleet, "constant", seasons="month")
