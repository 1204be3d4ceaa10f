"""Small exports whose right reading is plain, where options meet one another or a slip."""

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from tests.helpers import read
from tests.reading.test_logs import attempt

REGISTER = {"Unit": ["A", "B"], "Installed": ["2020-01-01"] * 2}
OPTIONS = {"register": REGISTER, "failure_codes": "CM", "end": "2024-12-31"}
MERGING = [{"merge_within": 2}, {"columns": "incident=Ticket"}]


def orders(*rows, more="Ticket"):
    return "\n".join([f"Unit,Date,Type,{more}", *rows])


def odometers(seed, *, late):
    """60 trucks at a steady rate from mid-life; or from new, with beta = 3."""
    random = np.random.default_rng(seed)
    rows = []
    for truck in range(60):
        end = random.uniform(150_000, 400_000)
        failures = end * random.random(random.poisson(6 * (end / 275_000) ** 3)) ** (1 / 3)
        if late:
            failures = end - 100_000 * random.random(random.poisson(6))
        rows += [*((truck, km, "F") for km in np.sort(failures)), (truck, end, "End")]
    return pd.DataFrame(rows, columns=["Unit", "Km", "Event"])


@pytest.mark.parametrize("seed", range(4))
def test_failures_alone_show_records_that_begin_in_mid_life(seed):
    assert "--start first-row" in attempt(odometers(seed, late=True))[1]
    assert not attempt(odometers(seed, late=False))[1]


@pytest.mark.parametrize("merging", MERGING)
def test_a_follow_up_of_the_failure_that_marks_the_start_is_none_either(merging):
    log = orders("A,2021-01-01,CM,7", "A,2021-01-02,CM,7", "A,2022-01-01,CM,8", "B,2021-01-01,PM,9")
    assert read(log, start="first-row", **OPTIONS, **merging).times.tolist() == [731]


@pytest.mark.parametrize("merging", MERGING)
def test_a_repeated_replacement_is_one(merging):
    log = orders("A,2021-01-01,New,7", "A,2021-01-02,New,7", "B,2022-01-01,CM,8")
    fleet = read(log, **OPTIONS | {"failure_codes": "CM,New"}, renewal_codes="New", **merging)
    assert (fleet.end.tolist(), fleet.failures.tolist()) == ([366, 1460, 1826], [1, 0, 1])


@pytest.mark.parametrize("retired", [{}, {"Retired": ["", "", "2021-01-01"]}])
def test_an_id_that_was_used_again_names_two_systems(retired):
    log = orders("1,2020-01-11,CM,", "1,2021-01-06,CM,", "1,2021-02-01,CM,", "2,2020-01-03,CM,")
    register = {"Unit": ["01", "02", "01"], "Make": list("zyx"), **retired}
    register["Installed"] = ["2021-01-01", "2020-01-01", "2020-01-01"]
    options = OPTIONS | {"register": register}
    with pytest.raises(peb.InputError, match=r"--columns register_system=Unit\+Installed"):
        read(log, **options)
    fleet = read(log, **options, columns="register_system=Unit+Installed")
    assert fleet.names.tolist() == ["01 #2", "02", "01 #1"]
    assert (fleet.times.tolist(), fleet.end.tolist()) == ([5, 31, 2, 10], [1460, 1826, 366])
    assert (fleet.retired.tolist(), fleet.columns["Make"].tolist()) == ([0, 0, 1], list("zyx"))


def test_an_end_that_may_be_a_year_is_questioned():
    for day in ("2021-01-01", "2026-01-01"):  # before the age of 2,024 days, and after it
        log = orders(f"A,{day},CM,")
        with pytest.raises((peb.InputError, peb.JaxpebWarning), match="--end 2024-12-31"):
            read(log, **OPTIONS | {"end": 2024})
    log = orders("A,2021-01-01,CM,")
    assert read(log, **OPTIONS | {"end": 2024}, time_unit="days").end.tolist() == [2024] * 2


@pytest.mark.parametrize(
    ("rows", "more", "options", "words"),
    [
        (["CM,N", "CM,Y"], "Cancelled", {}, "--exclude Cancelled=Y"),
        (["CM,DONE", "CM,CANC"], "Stage", {}, "--exclude Stage=CANC"),
        (["CM,", "#N/A,"], "Note", {}, "#N/A.*error, first in row 3"),
        (["CM,X", "CM,#REF!"], "Down", {"where": "Down=X"}, "row 3, 'Down' is #REF!"),
        (["BRK,", "BKR,"], "Note", {"failure_codes": "BRK"}, "--failure-codes BRK,BKR"),
        (["CM,", "Replaced,"], "Note", {}, "--renewal-codes Replaced"),
    ],
)
def test_a_cell_that_may_change_the_count_is_questioned(rows, more, options, words):
    log = orders(f"A,2021-01-01,{rows[0]}", f"A,2022-01-01,{rows[1]}", more=more)
    with pytest.warns(peb.JaxpebWarning, match=words):
        read(log, **OPTIONS | options)


def test_a_word_for_no_incident_ties_nothing_or_is_questioned():
    def log(word):
        months = np.arange("2021-01", "2023-01", dtype="datetime64[M]")
        return orders(*(f"A,{x}-01,CM,{word if k % 2 else k + 1}" for k, x in enumerate(months)))

    options = OPTIONS | {"columns": "incident=Ticket"}
    assert read(log("TBD"), **options).failures.sum() == 24
    with pytest.warns(peb.JaxpebWarning, match="'Ticket' offen ties 11 rows"):
        read(log("offen"), **options)


def test_merging_that_leaves_runs_is_questioned():
    days = [200 * outage + 2 * k for outage in range(1, 9) for k in range(6)]
    log = pd.DataFrame({"system": "A", "days": days})
    assert "--merge-within 2" in attempt(log, end=1800, merge_within=1)[1]
    assert peb.read_fleet(log, end=1800, merge_within=2).failures.sum() == 8


def test_zeros_do_not_matter_to_a_register_or_a_filter_and_are_questioned_in_one_log():
    log = orders("1.0,2021-01-01,CM,", "2.0,2021-01-01,CM,")
    options = OPTIONS | {"register": REGISTER | {"Unit": ["001", "002"]}}
    assert read(log, **options, exclude="Unit=1").names.tolist() == ["002"]
    with pytest.warns(peb.JaxpebWarning, match="'001' and '1' differ only in zeros"):
        read("Unit,Age\n001,3\n1,5", end=9)


def test_a_failure_with_a_placeholder_for_its_date_is_refused_or_skipped():
    log = orders("A,2021-01-01,CM,", "A,9999-12-31,CM,", "B,2021-01-01,CM,")
    with pytest.raises(peb.InputError, match=r"row 3.*9999-12-31, is a placeholder"):
        read(log, **OPTIONS)
    assert read(log, **OPTIONS, skip_bad_rows=True).failures.tolist() == [1, 1]


def test_modes_under_the_header_system_lead_to_ids_under_any_header():
    log = {"Tram": ["K1", "K1", "K2", "K2", "K3"], "System": ["Brakes", "Doors"] * 2 + ["Brakes"]}
    aged = pd.DataFrame(log | {"Hours": [10, 20, 30, 40, 50]})
    assert "system=Tram" in attempt(aged, end=60)[1]
    dated = pd.DataFrame(log | {"Date": [f"2021-0{k}-01" for k in range(1, 6)]})
    register = {"Tram": ["K1", "K2", "K3"], "Installed": ["2020-01-01"] * 3}
    assert "system=Tram" in attempt(dated, register=register, end="2022-01-01")[1]


def test_a_time_of_day_with_am_and_an_offset():
    log = orders("A,01/31/2020 07:00:00 PM -05:00,CM,")
    assert read(log, **OPTIONS).times.tolist() == [31]


def test_a_written_fleet_reads_back_beside_a_column_like_its_own():
    log = orders("A,2021-01-01,CM,Done", "A,2022-01-01,CM,Done", more="Status")
    fleet = read(log, **OPTIONS, start="first-row")
    fleet.to_csv("fleet.csv")
    assert peb.read_fleet("fleet.csv").times.tolist() == [731]
