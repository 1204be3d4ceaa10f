"""Rows that are not one failure each, and records that do not begin at age 0."""

# ruff: noqa: E501 (a log stands in one line)

import io
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from tests.helpers import DATA, command, read, strict_json
from tests.reading.test_logs import attempt

EPISODES = DATA / "episodes"
ORDERS = {"register": EPISODES / "register.csv", "failure_codes": "CM", "end": "2024-12-31"}


def read_line(capsys, options):
    with warnings.catch_warnings():
        warnings.simplefilter("always", peb.JaxpebWarning)
        return command(capsys, ["read", "log.csv", "--out", "clean.csv", *shlex.split(options)])


@pytest.mark.parametrize("seed", range(4))
def test_records_that_begin_in_mid_life_are_noticed_on_any_clock(seed):
    random = np.random.default_rng(seed)
    start = random.integers(3000, 9000, 25)
    rows = [(j, start[j] + 10 * k, random.random() < 0.02) for j in range(25) for k in range(80)]
    log = pd.DataFrame(rows, columns=["qz", "vk", "wb"])
    options = {"columns": "system=qz,time=vk,event=wb", "end": "last-row"}
    assert "--start first-row" in attempt(log, **options)[1]
    fleet = peb.read_fleet(log, **options, start="first-row")
    assert (fleet.start.tolist(), set(fleet.exposure)) == (start.tolist(), {790})
    assert fleet.failures.sum() == log["wb"][log["vk"] > start[log["qz"]]].sum()


def test_steep_wear_sets_in_gradually_and_late_records_at_once():
    def warning(shares):
        dates = np.datetime64("2010-01-01") + (4000 * shares).astype(int)
        log = {"asset": np.arange(len(shares)) % 10, "date": dates.astype(str)}
        return attempt(pd.DataFrame(log).assign(installed="2010-01-01"), end="2020-12-14")[1]

    quantiles = np.arange(2, 60) / 60
    worn = quantiles ** (1 / 4)
    assert not warning(worn)
    assert "--records-from" in warning(np.linspace(worn[0], 0.99, len(worn)))


def test_a_late_meter_is_noticed_without_its_column_of_starts():
    register = pd.read_csv(EPISODES / "late-meter-register.csv").drop(columns="Start odometer")
    columns = "system=Bus,time=Odometer,stop=Current odometer"
    with pytest.warns(peb.JaxpebWarning, match="begin in mid-life"):
        peb.read_fleet(
            EPISODES / "late-meter.csv", register=register, columns=columns, failure_codes="CM"
        )


def test_a_merged_failure_has_its_first_time_and_the_sum_of_its_costs():
    log = """system,installed,date,Downtime (h),Cost,Crew,link
A,2020-01-01,2020-01-11,120,10,3,
A,2020-01-01,2020-01-15,1,,4,
A,2020-01-01,2020-01-16,1,5,5,
A,2020-01-01,2020-03-01,1,7,6,x
A,2020-01-01,2020-06-01,1,1,7,x
B,2020-01-01,2020-06-01,1,,8,x"""
    fleet = read(log, end="2020-12-31", merge_within=1, columns="incident=link,other=Crew")
    assert fleet.times.tolist() == [10, 60, 152]
    np.testing.assert_array_equal(fleet.failure_columns["Cost"], [15, 8, np.nan])
    assert fleet.failure_columns["Crew"].tolist() == [3, 6, 8]
    assert "--merge-within 1 merged 2 rows" in fleet.describe()
    assert "link as incident merged 1 row" in fleet.describe()


def test_a_filter_on_the_register_or_on_totals_keeps_only_such_systems():
    register = {"id": ["A", "B", "C"], "Site": ["N", "S", "n"], "hours": [9, "broken", 7]}
    fleet = read("id,time\nA,1\nB,2\nB,3", register=register, where={"site": "N"})
    assert (fleet.names.tolist(), fleet.failures.tolist()) == (["A", "C"], [1, 0])
    assert "--where site=N left out 1 system" in fleet.describe()
    totals = read("id,failures,exposure,Site\nA,1,5,N\nB,2,6,S", exclude="Site=N")
    assert totals.names.tolist() == ["B"]


def test_a_filter_spares_bad_cells_and_keeps_the_ends():
    log = "id,time,event,Status\nA,1,1,Done\nA,,1,Cancelled\nA,9,0,\nB,4,1,Cancelled\nB,8,0,"
    for options in ({"exclude": {"Status": ["cancelled"]}}, {"where": {"Status": "Done"}}):
        fleet = read(log, **options)
        assert (fleet.failures.tolist(), fleet.end.tolist()) == ([1, 0], [9, 8])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": {"Kind": "CM"}}, "column for --where 'Kind'"),
        ({"where": "Type=XX"}, "holds CM, and no XX of --where"),
        ({"exclude": "Type"}, "HEADER=VALUE"),
        ({"merge_within": -1}, "--merge-within"),
        ({"start": "first"}, "first-row"),
        ({"maintenance_codes": "R", "renewal_codes": "R"}, "given twice"),
        ({"failure_codes": None, "skip_bad_rows": True}, "no known code(.|\n)*too much"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(peb.InputError, match=words):
        peb.read_fleet(EPISODES / "plain.csv", **ORDERS | options)


def test_skipped_rows_are_listed_with_their_reasons(capsys):
    line = ["read", EPISODES / "two-bad-rows.csv", "--register", EPISODES / "register.csv"]
    line += "--failure-codes CM --end 2024-12-31 --skip-bad-rows --json".split()
    skipped = strict_json(command(capsys, line)[1])["skipped"]
    assert [row["row"] for row in skipped] == [5, 13]
    assert "blank" in skipped[0]["problem"]


def test_a_failure_may_bring_a_replacement_and_actions_follow_their_life():
    log = "id,time,type\nA,2,PM\nA,4,Burst\nA,6,PM\nA,7,Leak"
    fleet = read(
        log, end=10, failure_codes="Burst,Leak", renewal_codes="Burst", maintenance_codes="PM"
    )
    assert (fleet.times.tolist(), fleet.end.tolist()) == ([4, 3], [4, 6])
    assert np.array(fleet.actions).tolist() == [[0, 1], [2, 2]]


@pytest.mark.parametrize(
    ("rows", "advice", "failures", "exposure"),
    [
        ("A,1,CM\nA,2,\nA,3,PM", "--failure-codes 'CM,(blank)'", 2, 10),
        ("A,1,CM\nA,2,Urgent CM\nA,3,Not CM", "--failure-codes 'CM,Urgent CM'", 2, 10),
        ("A,1,CM\nA,2,CM/E", "--failure-codes CM,CM/E", 2, 10),
        ("".join(f"{x},1,CM\n{x},2,PM\n{x},3,CM\n{x},5,Sold\n" for x in "ABCD"), "--end-code Sold", 8, 20),
    ],
)  # fmt: skip
def test_a_passed_code_that_may_matter_is_questioned(rows, advice, failures, exposure):
    log = f"id,time,type\n{rows}"
    options = {"failure_codes": "CM", "end": 10, "layout": "events"}
    with pytest.warns(peb.JaxpebWarning, match=re.escape(advice)):
        read(log, **options)
    flag, value = shlex.split(advice)
    fleet = read(log, **options | {flag[2:].replace("-", "_"): value})
    assert (fleet.failures.sum(), fleet.exposure.sum()) == (failures, exposure)


def test_calendar_years_are_noticed_and_read_as_dates():
    log = "Pipe,Laid,Age\nA,1960,1999\nA,1960,2004\nB,1970,2001"
    with pytest.warns(peb.JaxpebWarning, match="calendar years.*date=Age"):
        read(log, end=2010, columns="system=Pipe")
    options = {"end": "2010-01-01", "time_unit": "years", "records_from": "1995-01-01"}
    fleet = read(log, columns="system=Pipe,date=Age,in_service=Laid", **options)
    assert fleet.times == pytest.approx([39, 44, 31], abs=0.01)
    register = {"Pipe": ["A", "B"], "Laid": [1960, 1970]}
    dated = read("Pipe,Date\nA,1999-01-01", register=register, columns="system=Pipe", **options)
    assert dated.end == pytest.approx([50, 40], abs=0.01)


def test_offsets_are_taken_off_dates_with_slashes():
    log = "id,installed,date\nA,2020/01/01,2020/01/02 01:30:00+01:30\nA,2020/01/01,2020/01/03 19:00-05"
    assert read(log, end="2020-02-01").times.tolist() == [1, 3]


def test_a_registers_ambiguous_dates_are_questioned():
    log = "id,date\nA,25/12/2021"
    options = {"register": {"id": ["A"], "installed": ["01/02/2021"]}, "end": "2022-01-01"}
    with pytest.warns(peb.JaxpebWarning, match="--register-dates month-first"):
        read(log, **options)
    assert read(log, **options, dates="day-first").end == 334
    assert read(log, **options, register_dates="month-first").end == 364


def test_a_total_is_a_row_that_adds_up():
    twins = "id,failures,exposure\nP1,3,100\nSUM-01,3,100\nALL-2,1,50\nP2,4,80\nP3,1,20"
    assert len(read(twins)) == 5
    log = "id,installed,date,cost\nSUM-01,2020-01-01,,\nB,2020-01-01,2020-02-01,5\n"
    log += "B,2020-01-01,2020-03-01,6\nTotal pumps,,,11"
    assert read(log, end="2020-04-01").names.tolist() == ["SUM-01", "B"]


@pytest.mark.parametrize(
    "rows", ["A,2,10\nA Total,3,10\nB,1,5\nB Total,1,5", "A,2,10\nB,1,5\nTotal,4,15"]
)
def test_a_total_that_does_not_add_up_is_left_out_as_advised(rows):
    log = f"system,failures,exposure\n{rows}".encode()
    said = attempt(io.BytesIO(log))[1]
    advice = shlex.split(said.split("--exclude ")[1].split(";")[0].split(" leaves")[0])[0]
    assert read(log, exclude=advice).failures.tolist() == [2, 1]


def test_advice_on_ids_can_be_followed():
    log = "Asset,System,Date\nA,Brakes,2020-03-01\nB,Brakes,2020-04-01\nB,Doors,2020-05-01"
    register = {"Asset": ["A", "B"], "Installed": ["2020-01-01", "2020-02-01"]}
    options = {"register": register, "end": "2020-12-31"}
    with pytest.raises(peb.InputError, match=r"read only with 'Asset'.*--columns system=Asset"):
        read(log, **options)
    options |= {"columns": "system=Asset,other=System"}
    assert read(log, **options).failures.tolist() == [1, 2]

    moved = {"Asset": list("ABB"), "Site": list("NNS"), "Installed": ["2020-01-01"] * 3}
    with pytest.raises(peb.InputError, match="listed twice; if it moved") as refusal:
        read(log, **options | {"register": moved})
    assert "Site+" not in str(refusal.value)
    assert len(read(log, **options | {"register": moved}, skip_bad_rows=True)) == 2


def test_the_clean_file_keeps_a_header_that_changes_nothing(capsys):
    rows = {"Pump": "A", "Hours": [5, 50], "Date": ["2020-01-02", "2020-03-01"], "Type": "leak"}
    pd.DataFrame(rows).to_csv("log.csv", index=False)
    read_line(capsys, "--end 90 --columns time=Hours,event=")
    assert list(pd.read_csv("clean.csv"))[:5] == ["system", "time", "event", "Type", "Date"]
    assert peb.read_fleet("clean.csv").times.tolist() == [5, 50]


def test_advice_can_be_typed_where_headers_and_codes_have_spaces():
    def option(log, flag, **options):
        words = shlex.split(re.search(f"{flag} [^;]*", attempt(pd.DataFrame(log), **options)[1])[0])
        return words[1].rstrip(".")

    log = {"Lift no": ["A"] * 3, "time": [1, 50, 90], "Type": ["Break down"] * 2 + ["Break downs"]}
    register = {"Lift no": ["A"]}
    assert option(log, "--columns", register=register) == "system=Lift no"
    options = {"columns": "system=Lift no", "failure_codes": ["Break down"], "end": 100}
    assert option(log, "--failure-codes", **options) == "Break down,Break downs"


def test_skipping_rows_is_not_advised_where_no_system_has_an_end():
    log = pd.DataFrame({"system": list("AABBCCDD"), "time": [3, 8] * 4})
    refusal = attempt(log)[1]
    assert "--end" in refusal
    assert "--skip-bad-rows" not in refusal


def test_a_failure_on_the_first_day_fits_once_the_resolution_is_stated():
    log = {"system": list("AAABB"), "installed": ["2020-01-01"] * 5}
    log["date"] = ["2020-01-01", "2020-05-01", "2020-09-01", "2020-03-01", "2020-11-01"]
    with pytest.raises(peb.InputError, match="--resolution"):
        peb.fit(peb.read_fleet(log, end="2020-12-31"), "power-law")
    fleet = peb.read_fleet(log, end="2020-12-31", resolution=1)
    assert fleet.times.tolist() == [0.5, 121, 244, 60, 305]
    assert "1 failure at age 0 moved" in fleet.describe()
    crow = 5 / np.log(365 / fleet.times).sum()
    assert peb.fit(fleet, "power-law").params["beta"] == pytest.approx(crow)
