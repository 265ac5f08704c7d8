"""Tables of values over time: their files, and their use in formulas."""

import numpy as np
import pytest
import sympy

from bigrid_hpc import InputError, load_case
from bigrid_hpc.case.time_tables import outrun_tables, read_tables
from bigrid_hpc.formulas.functions import evaluate
from bigrid_hpc.formulas.intervals import bounds
from bigrid_hpc.formulas.tables import Table

PLAIN = "time,T\n0,300\n60,1200.5\n180,900\n"


def case_with_log(folder, text, column="", **changes):
    (folder / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    keys = {"model": {"epsilon": 0.1}, "mesh": {"cells": 4}, "initial": {"u": 0}, "time": {"end": 180}}
    return load_case({**keys, "tables": {"T": f"{folder}/log.csv{column}"}}, changes)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (PLAIN, ""),
        (PLAIN.replace("\n", "\r\n").encode("utf-16"), ""),
        ("0 300\n60 1200.5\n180 900", ""),
        ("T,t\n300,0\n1200.5,60\n900,180", ""),
        ("Furnace 3;\nInterval;1\n\nZeit;Ofen\ns;°C\n0;300\n60;1200,5\n;\n180;900\n".encode("cp1252"), ""),
        (",Time (s),set,T (K)\n0,0,1,300\n1,60,1,1200.5\n2,180,1,900", ""),
        ("# time,zone 1,zone 2\n0,1,300\n60,1,1200.5\n180,,900", ":zone 2"),
        ("time,T\n180,900\n60,1200.5\n0,300", ""),
        ("stamp,K\n2025-02-28T23:59:00Z,300\n2025-03-01T00:00:00Z,1200.5\n2025-03-01T00:02:00Z,900", ""),
        ("Date,Time,K\n3/4/2025,11:59:00 PM,300\n3/5/2025,12:00:00 AM,1200.5\n3/5/2025,12:02:00 AM,900", ""),
        ("Time,K\n3/4/2025 9:59,300\n3/4/2025 10:00,1200.5\n3/4/2025 10:02,900", ""),
        ("03.04.2025 23:59:00;300\n04.04.2025 00:00:00;1200,5\n04.04.2025 00:02:00;900", ""),
    ],
)
def test_a_log_is_read_as_it_was_saved(text, column, tmp_path):
    case = case_with_log(tmp_path, text, column)
    assert evaluate(case.formula("T"), t=[-5, 30, 60, 120, 999]).tolist() == [300, 750.25, 1200.5, 1050.25, 900]
    assert evaluate(case.formula("T(60 * t) - T(0)"), t=1) == 900.5
    assert evaluate(case.formula("T(2 * t)").diff(sympy.Symbol("t")), t=[10, 100]) == pytest.approx([900.5 / 30, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fewer than two rows"),
        (bytes(range(256)), "log.csv"),
        ("time,T\n0,oops\n1,2\n2,3", "line 2: expected a plain number in column 2, but found 'oops'"),
        ("time,T\n0,1\n1,\n2,3", "line 3: .* found nothing"),
        ("time,T\n0,1\n1,2\n2,#N/A", "line 4: .* found '#N/A'"),
        ("time,T\n0,1\n1,1e999\n2,3", "line 3"),
        ("time,T\n0,1\n2,2\n1,3", "line 4: the time goes back, from 2 to 1"),
        ("time,T\n23:59:59,1\n00:00:00,2\n00:00:01,3", "passes midnight"),
        ('time,T\n0,950\n1,"1,200"', "line 3: the mark in 1,200"),
        ("time,a,b\n0,1,2\n1,2,3", "Name one of 'a', 'b'"),
        ("0,1,2\n1,2,3", "head the times 'time'"),
        ("time,T\n0:00,1\n0:30,2\n1:00,3", "line 2: .* found '0:00'"),
        ("1/2/2025 0:00:00,1\n3/4/2025 0:00:00,2", "read in two ways"),
    ],
)
def test_a_bad_log_gets_one_message(text, message, tmp_path):
    with pytest.raises(InputError, match=f"tables.T: .*{message}"):
        case_with_log(tmp_path, text)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.T": 1}, "under both"),
        ({"tables.T": "gone.csv"}, "does not exist"),
        ({"tables.T": 3}, "expected a .csv"),
        ({"model.potential": "T(u)"}, "cannot depend on u"),
        ({"time.end": "T"}, "depends on t"),
    ],
)
def test_a_misused_table_gets_one_message(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        case_with_log(tmp_path, PLAIN, **changes)


def test_a_run_beyond_the_rows_is_warned_of(tmp_path):
    assert not outrun_tables(case_with_log(tmp_path, PLAIN, **{"model.source": "T(t / 60)", "time.end": 10800}))
    (sentence,) = outrun_tables(case_with_log(tmp_path, PLAIN, **{"model.source": "T", "time.end": 10800}))
    assert "from 0 to 180, but is read from 0 to 10800" in sentence


@pytest.mark.parametrize("rows", [2, 7, 64, 333])
def test_bounds_are_the_least_and_the_largest_value(rows):
    rng = np.random.default_rng(rows)
    table = Table(np.sort(rng.random(rows)), rng.normal(size=rows))
    starts, ends = np.sort(rng.uniform(-0.1, 1.1, (2, 200)), axis=0)
    values = table.at(np.clip([[-1], *table.times[:, None], [2]], starts, ends))
    low, high = bounds(table.of(sympy.Symbol("t")), t=(starts, ends))
    assert (low == values.min(axis=0)).all() and (high == values.max(axis=0)).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sec,t_furnace\n0,20\n10,900\n", "may have its times"),
        ("min,Temps\n0,20\n10,900\n", "may have its times"),
        ("T (C),min\n20,0\n900,10\n", "may have its times"),
        ("time,T\n0,20\n10,1,050\n20,900\n", "line 3: there are more numbers than columns"),
        ('time,T\n0,"1,050"\n10,"1,100"\n', "group thousands"),
    ],
)
def test_a_log_that_can_be_read_in_two_ways_is_refused(text, cause, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_tables({"T": "log.csv"}, tmp_path)


@pytest.mark.parametrize("text", ["t_furnace,time\n20,0\n900,10\n", "min,T\n0,20\n10,900\n", "time,h\n0,20\n10,900\n"])
def test_the_surest_heading_is_the_time(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    assert read_tables({"T": "log.csv"}, tmp_path)["T"].times.tolist() == [0, 10]
