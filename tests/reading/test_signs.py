"""Trouble is noticed from the cells, whatever the headers, and its advice gives the right fleet."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from simulations.doubts import doubts, simulated
from tests.helpers import read
from tests.reading.test_exports import OPTIONS, REGISTER, orders
from tests.reading.test_logs import attempt

AS_OF = np.datetime64("2024-12-31")


def busy_log(seed, mean_gap=50):
    """Twelve systems that fail at random, on different days, for 1,500 days."""
    random = np.random.default_rng(seed)
    system, day = np.nonzero(random.random((12, 1490)) < 1 / mean_gap)
    log = pd.DataFrame({"zz": 7000 + np.arange(len(day)), "system": system, "days": day + 1})
    return random, log


def with_follow_ups(random, log, share, most_days):
    later = log[random.random(len(log)) < share]
    delay = random.integers(0, most_days + 1, len(later))
    later = later.assign(qq=later["zz"], zz=9000 + later.index, days=later["days"] + delay)
    return pd.concat([log, later]).sort_values(["system", "days"], ignore_index=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_pointers_are_noticed_however_few_and_slow(seed, share):
    random, log = busy_log(seed)
    linked = with_follow_ups(random, log, share, most_days=8)
    assert "incident=qq" in attempt(linked, end=1500)[1]
    assert peb.read_fleet(linked, end=1500, columns="incident=qq").failures.sum() == len(log)


@pytest.mark.parametrize("seed", range(3))
def test_a_shared_value_is_noticed_unless_its_rows_lie_as_far_apart_as_others(seed):
    random, log = busy_log(seed)
    linked = with_follow_ups(random, log, 0.3, most_days=8)
    linked["qq"] = linked["qq"].fillna(linked.pop("zz"))
    assert "incident=qq" in attempt(linked, end=1500)[1]
    assert not attempt(log.assign(qq=[f"part {k // 3}" for k in log.index]), end=1500)[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("mean_gap", "most_days"), [(25, 1), (50, 1), (50, 2), (250, 0)])
def test_repeats_are_noticed_in_a_busy_log_and_on_one_day(seed, mean_gap, most_days):
    random, log = busy_log(seed, mean_gap)
    repeated = with_follow_ups(random, log, 0.4, most_days)[["system", "days"]]
    assert not attempt(log, end=1500)[1]
    assert "--merge-within" in attempt(repeated, end=1500)[1]


@pytest.mark.usefixtures("few_on_numpy")
def test_right_logs_of_steep_wear_and_of_tight_clusters_are_seldom_doubted():
    fleets = [
        fleet
        for kind in ("steeper wear", "tight clusters")
        for fleet in simulated(kind, systems=5, failures=20, count=50, seed=0)
    ]
    assert np.mean([doubts(fleet) for fleet in fleets if fleet.failures.any()]) <= 0.02


def test_an_outage_under_any_header_is_noticed_once_rows_are_merged():
    day = np.datetime64("2021-01-01") + 100 * np.arange(8)
    log = orders(*(f"A,{x + k},CM,{x + 6}" for x in day for k in (0, 4)), more="Back")
    with pytest.warns(peb.JaxpebWarning, match="outage=Back"):
        read(log, **OPTIONS, merge_within=1)
    assert read(log, **OPTIONS, merge_within=1, columns="outage=Back").failures.sum() == 8


def test_amounts_add_up_under_any_header_and_codes_ids_and_meters_do_not():
    random = np.random.default_rng(0)
    days = np.repeat(100 * np.arange(1, 13), 2) + np.tile([0, 1], 12)
    columns = {
        "Betrag": random.integers(20, 3000, 24),
        "Mode": random.choice([110, 220, 930], 24),
        "Ticket": random.permutation(24),
        "Meter": 17 * days,
    }
    log = pd.DataFrame({"system": "A", "days": days, **columns})
    fleet = peb.read_fleet(log, end=1300, merge_within=1)
    for name, values in columns.items():
        right = values[::2] + values[1::2] if name == "Betrag" else values[::2]
        np.testing.assert_array_equal(fleet.failure_columns[name], right)
    assert "Betrag summed" in fleet.describe()
    named = peb.read_fleet(log, end=1300, merge_within=1, columns="amount=Mode+Ticket")
    assert named.failure_columns["Mode"].sum() == columns["Mode"].sum()
    np.testing.assert_array_equal(named.failure_columns["Betrag"], columns["Betrag"][::2])


def test_a_cost_that_is_no_number_is_not_lost_in_a_merged_row():
    fleet = read("system,time,Cost\nA,1,100\nA,2,tbc\nA,50,7\nA,51,2", end=99, merge_within=2)
    assert fleet.failure_columns["Cost"].tolist() == ["tbc", "9"]
    with pytest.raises(peb.InputError, match="'tbc'"):
        peb.mean_cumulative(fleet, cost="Cost")


@pytest.mark.parametrize(
    ("header", "usual", "other", "is_doubted"),
    [
        ("System status", "TECO", "CRTD DLFL", True),
        ("zz", "Closed", "No fault found", True),
        ("Estado", "Cerrada", "Cancelada", True),
        ("Status", "Closed", "Closed - duplicate", True),
        ("Status", "Closed", "In progress", False),
        ("Finding", "Crack", "Voids in the weld", False),
    ],
)
def test_a_status_that_is_not_done_or_under_way_is_questioned(header, usual, other, is_doubted):
    rows = [f"A,{2021 + k}-01-01,CM,{x}" for k, x in enumerate([usual, other, usual])]
    said = attempt(io.StringIO(orders(*rows, more=header)), **OPTIONS)[1]
    assert (f"{header}={other}" in said) == is_doubted


@pytest.mark.parametrize(
    ("codes", "words"),
    [
        (["Failure", "Failed"], "--failure-codes Failure,Failed"),
        (["Failure", "Failure (test)"], r"--exclude 'Type=Failure \(test\)'"),
        (["Failure", "Unit swapped"], "--renewal-codes 'Unit swapped'"),
    ],
)
def test_a_code_is_questioned_by_its_stem_or_its_remark(codes, words):
    log = orders(*(f"A,{2021 + k}-01-01,{code}," for k, code in enumerate(codes)))
    with pytest.warns(peb.JaxpebWarning, match=words):
        read(log, **OPTIONS | {"failure_codes": "Failure"})


def test_one_code_followed_by_a_long_silence_may_be_an_end():
    log = orders(*(f"A,2020-0{month}-01,CM," for month in (2, 4, 7)), "A,2020-09-01,Z9,")
    with pytest.warns(peb.JaxpebWarning, match="--end-code Z9"):
        read(log, **OPTIONS)
    assert read(log, **OPTIONS, end_code="Z9").end.tolist() == [244, 1826]


def test_renewals_may_stand_in_a_column_of_their_own():
    log = orders("A,2021-01-01,CM,Replaced", "A,2022-01-01,CM,Repaired", more="Action")
    fleet = read(log, **OPTIONS, renewal_codes="Replaced")
    assert (fleet.times.tolist(), fleet.end.tolist()) == ([366, 365], [366, 1460, 1826])


@pytest.mark.parametrize("seed", range(3))
def test_meters_that_all_start_near_one_reading_are_noticed(seed):
    random = np.random.default_rng(seed)
    start = random.uniform(200_000, 250_000, 30)
    km = np.sort(start[:, None] + random.uniform(0, 100_000, (30, 5))).ravel()
    log = {"system": np.repeat(np.arange(30), 5), "km": km, "end": np.repeat(start + 100_000, 5)}
    assert "--start first-row" in attempt(log)[1]


def test_a_few_stray_records_do_not_pass_for_the_start_of_the_records():
    steady = np.datetime64("2015-01-01") + 18 * np.arange(200)
    dates = np.append(np.array(["1995-03-01", "2001-07-01"], "datetime64[D]"), steady)
    log = {"system": np.arange(202) % 9, "installed": "1980-01-01", "date": dates.astype(str)}
    assert "only 2 failures before 2015-01-01" in attempt(log, end=str(AS_OF))[1]


@pytest.mark.parametrize("per_day", [86_400, 86_400_000])
def test_unix_times_are_noticed_under_a_named_header_and_read_as_dates(per_day):
    days = np.array([18_300, 18_700, 19_000])  # since 1970
    log = {"Unit": ["A", "A", "B"], "qq": days * per_day, "Event": 1}
    assert "date=qq" in attempt(log, columns="time=qq", end="last-row")[1]
    assert not attempt(log, columns="time=qq,date=", end="last-row")[1]
    fleet = peb.read_fleet(log, columns="date=qq", register=REGISTER, end=str(AS_OF))
    assert fleet.times.tolist() == (days - 18_262).tolist()


def log_of_digits(spelling):
    """The ages at twelve failures, and their log, whose dates are numbers."""
    days = 20 + 97 * np.arange(12)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    return days, {"Unit": "A", "time": dates.strftime(spelling).astype(float).to_numpy()}


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_dates_without_dashes_are_noticed_and_read_as_advised(spelling):
    days, log = log_of_digits(spelling)
    assert "--columns date=time" in attempt(log, end="last-row")[1]
    fleet = peb.read_fleet(log, columns="date=time", register=REGISTER, end=str(AS_OF))
    assert fleet.times.tolist() == days.tolist()


@pytest.mark.parametrize(
    "spelling", ["%Y%m", "%Y%W", "%Y%j", "%Y.%m", "%y%m%d", "%d%m%y", "%m%d%y"]
)
def test_shorter_dates_are_noticed_and_never_guessed(spelling):
    _, log = log_of_digits(spelling)
    assert "write them as dates" in attempt(log, end="last-row")[1]
    with pytest.raises(peb.InputError, match="is not a date"):
        peb.read_fleet(log, columns="date=time", start="first-row", end="last-row")


def test_a_first_row_far_ahead_starts_no_system():
    log = "id,date\nA,2020-01-01\nA,2020-03-01\nB,9999-12-31"
    with pytest.raises(peb.InputError, match="system B: it has no start"):
        read(log, start="first-row", end="2021-01-01")


def test_an_odometer_seldom_spells_dates():
    random = np.random.default_rng(0)
    for step in (1, 100, 1000):
        for _ in range(30):
            log = {"Unit": "A", "time": step * random.integers(10_000 // step, 130_000 // step, 9)}
            assert "they are dates" not in attempt(log, end=130_000)[1]


@pytest.mark.parametrize(
    "date",
    [
        "2020/01/31 01:00:00.000000+01:00",
        "31/01/2020 01:00 GMT+1",
        "30/01/2020 19:00 UTC-05:00",
        "2020/01/31 00:00 CET",
        "2020年1月31日",
    ],
)
def test_more_ways_to_write_a_date(date):
    assert read(orders(f"A,{date},CM,"), **OPTIONS).times.tolist() == [30]


@pytest.mark.parametrize("units", ["ID,dd/mm/yyyy,code,USD", "—,date,—,£", ",,,k€", "n/a,,n/a,AUD"])
def test_a_row_of_units_may_describe_its_other_columns(units):
    fleet = read(orders(units, "A,2021-01-01,CM,50", more="Cost"), **OPTIONS)
    assert "units in row 2 skipped" in fleet.describe()
    assert fleet.times.tolist() == [366]


def test_a_first_record_with_a_word_for_its_date_is_no_row_of_units():
    with pytest.raises(peb.InputError, match=r"row 2.*'date' is not a date"):
        read(orders("B,date,CM,", "A,2021-01-01,CM,"), **OPTIONS)


def test_a_year_of_installation_is_found_in_the_log_or_named_in_the_advice():
    log = "Pipe,Date,{}\nA,2021-01-01,2020\nB,2021-01-01,1970"
    options = {"columns": "system=Pipe", "end": "2021-06-01", "records_from": "2020-01-01"}
    assert read(log.format("Year installed"), **options).times.tolist() == [366, 18_628]
    with pytest.raises(peb.InputError, match="in_service=Laid"):
        read(log.format("Laid"), **options)


def test_1970_is_a_placeholder_only_without_its_neighbours():
    def said(other, **options):
        register = REGISTER | {"Installed": ["1970-01-01", other]}
        log = {"Unit": ["A", "B"], "Date": ["2021-01-01"] * 2}
        return attempt(log, register=register, end=AS_OF, **options)[1]

    assert "placeholder" in said("2015-03-01")
    assert "--exclude Unit=A" in said("2015-03-01")
    assert not said("2015-03-01", exclude="Unit=A")
    assert not said("1971-01-01")


def test_a_register_keeps_a_system_that_is_called_as_a_total_is():
    log = {"Unit": ["A", "Sum"], "Hours": [5, 7]}
    register = {"Unit": ["A", "Sum", "All", "Total"], "Make": ["x", "", "y", ""]}
    assert peb.read_fleet(log, register=register, end=10).names.tolist() == ["A", "Sum", "All"]


def test_a_filter_settles_the_rows_that_the_register_lacks():
    log = orders("A,2021-01-01,CM,Y", "Z,2021-01-01,CM,N", more="Exists")
    with pytest.warns(peb.JaxpebWarning, match="lacks Z.*--exclude"):
        read(log, **OPTIONS)
    assert "1 row of systems that are not" in read(log, **OPTIONS, exclude="Exists=N").describe()


def test_coordinates_are_not_the_only_advice_beside_a_column_of_dates():
    log = {"X": [80.1, 80.2], "Y": [43.1, 43.2], "Asset": ["A", "B"], "Broke": ["2021-01-01"] * 2}
    assert "--columns date=Broke" in attempt(log)[1]
