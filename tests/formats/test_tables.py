"""Tables, times and names as people save and type them: read rightly, or refused."""

import datetime
import logging
import os
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matpower_cases import TWO_BUSES
from pytest import approx
from support import load, study, unit, write_study

import hpc_cep
from hpc_cep.errors import InputError
from hpc_cep.formats.study import read_study
from hpc_cep.results import waiting
from hpc_cep.workflows import runs

HEADER = "name,bus,capacity_mw,marginal_cost,notes\n"


def with_file(folder, table, text, name="table.csv", **more):
    (folder / name).write_bytes(text) if isinstance(text, bytes) else (folder / name).write_text(
        text
    )
    document = study(**more)
    document["tables"][table] = name
    return read_study(write_study(document, folder)).case


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + 'x,a,1,2,"5 inch\ny,a,3,4,\n', "row 2: a double quote opens here"),
        (HEADER + 'x,a,1,2,"old\ny,a,3,4,"new\nz,a,5,6,\n', "row 2: a double quote opens here"),
        (HEADER + 'x,a,1,2,\ny,a,3,4,"last', "row 3: a double quote opens here"),
        ("name;bus;capacity_mw\nx;a;2.400\ny;a;80\n", "row 2, .* in '2.400' the point may be"),
        ("name;bus;capacity_mw\nx;a;1.200.000\n", "row 2, .* the point may be"),
        (HEADER + "x,a,1\ny,a,3,4,\n", "row 2: it has 3 cells for 4 columns"),
        (HEADER + "x,a,1,2,\n# y,a,3,4,\n", "row 3: '# y' looks commented out"),
        (HEADER + "x,a,1,2,\ny,a,3,4,\nTotal,a,4,,\n", "row 4: 'Total' holds the sum"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        with_file(tmp_path, "generators", text)


@pytest.mark.parametrize(
    ("text", "read", "note"),
    [
        (HEADER + 'x,a,1,2,"two, or\nthree lines"\ny,a,3,4\n', {"x": 1, "y": 3}, ""),
        ("name;bus;capacity_mw\nx;a;2.400\ny;a;0.5\n", {"x": 2.4, "y": 0.5}, ""),
        ("name;bus;capacity_mw\nx;a;2,400\n", {"x": 2.4}, "read as a decimal mark"),
        (HEADER + "x,a,1\ny,a,3\n", {"x": 1, "y": 3}, "Their missing cells are read as blank"),
        (HEADER + '# the coast\n#1,a,1,2,\n"#b",a,3,4,\n', {"#1": 1, "#b": 3}, "as a comment"),
        (HEADER + "x,a,1,2,\ntotal,a,7,5,\n", {"x": 1, "total": 7}, "a row like any other"),
    ],
)
def test_a_table_that_only_looks_odd_is_read(tmp_path, text, read, note):
    case = with_file(tmp_path, "generators", text)
    assert dict(case.tables["generators"][["name", "capacity_mw"]].to_numpy()) == read
    assert note in " ".join(case.notes) if note else not case.notes


@pytest.mark.parametrize(
    ("labels", "hours", "order", "note"),
    [
        (["23:30", "23:45", "00:00"], 0.25, [0, 1, 2], "lasts 0.25 h"),
        (["11:30 PM", "12:00 AM", "12:30 AM"], 0.5, [0, 1, 2], "lasts 0.5 h"),
        (["2030-03-01 22:00", "2030-03-01 24:00", "2030-03-02 02:00"], 2, [0, 1, 2], "lasts 2 h"),
        (
            [f"13.01.2030 00:{a} - 13.01.2030 00:{a + 10} (CET)" for a in (10, 20, 30)],
            1 / 6,
            [0, 1, 2],
            "lasts",
        ),
        (["00:00-04:00", "04:00-06:00", "06:00-24:00"], [4, 2, 18], [0, 1, 2], "2 or 4 or 18 h"),
        (
            ["01.02.2030 03:00", "01.02.2030 00:00", "31.01.2030 21:00"],
            3,
            [2, 1, 0],
            "order of time",
        ),
        (["2030-01-15", "2030-04-15", "2030-07-15"], 1, [0, 1, 2], "not evenly spaced"),
        (["winter 18:00", "summer 14:00", "spring 10:00"], 1, [0, 1, 2], ""),
    ],
)
def test_times_give_the_steps_their_length_and_order(tmp_path, labels, hours, order, note):
    text = "step,need\n" + "".join(f"{label},{k}\n" for k, label in enumerate(labels))
    case = with_file(tmp_path, "profiles", text)
    assert case.column("steps", "hours") == approx(hours)
    assert case.profiles["need"].tolist() == [order]
    assert note in " ".join(case.notes) if note else not case.notes


def test_a_table_of_steps_is_told_that_its_names_disagree_with_its_hours(tmp_path):
    case = with_file(tmp_path, "steps", "name\n06:00\n06:30\n07:00\n")
    assert "0.5 h apart, but each lasts 1 h" in case.notes[0]


@pytest.mark.parametrize("source", ["file", "inline", "frame"])
def test_a_profile_varies_by_year_scenario_and_step(solve, tmp_path, source):
    need = {"2030": {"low": [1, 2], "high": [3, 4]}, "2035": {"low": [5, 6], "high": 70}}
    rows = [
        (year, scenario, step, np.broadcast_to(values, 2)[step - 1])
        for year, own in need.items()
        for scenario, values in own.items()
        for step in (1, 2)
    ]
    frame = pd.DataFrame(rows, columns=["year", "scenario", "step", "need"])
    document = study(
        scenarios=[{"name": "low", "probability": 0.75}, {"name": "high", "probability": 0.25}],
        loads=[load("a", "need")],
        generators=[unit("a", 99, 1)],
    )
    document["tables"]["years"] = [{"year": 2030}, {"year": 2035, "length": 2}]
    frame.to_csv(tmp_path / "need.csv", index=False)
    if source == "inline":
        document["profiles"] = {"need": need}
    else:
        document["tables"]["profiles"] = frame if source == "frame" else str(tmp_path / "need.csv")
    assert solve(document).objective == approx(
        5 * (0.75 * 3 + 0.25 * 7) + 2 * (0.75 * 11 + 0.25 * 140)
    )


def test_yearly_profiles_are_cut_to_the_days_that_are_kept(tmp_path):
    document = study(
        steps=[{"hours": 24}] * 3, profiles={"need": {"2030": [1, 2, 3], "2031": [4, 5, 6]}}
    )
    document["tables"]["years"] = [{"year": 2030}, {"year": 2031}]
    case = read_study(write_study(document | {"time": {"days": [3, 1]}}, tmp_path)).case
    assert case.profiles["need"].tolist() == [[3, 1, 6, 4]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_a_workbook_stands_for_any_table(solve, tmp_path):
    times = [datetime.datetime(2030, 1, 1, hour) for hour in (0, 6)]
    workbook(
        book := tmp_path / "grid.xlsx",
        Generators=[
            ["My fleet"],
            [],
            ["Name", "Bus", "Capacity MW", "marginal_cost"],
            [7, 1.0, 50, 2.5],
        ],
        demand=[["name", "bus", "demand_mw", "lost_load_cost"], ["town", 1, "need"]],
        profiles=[["step", "need"], [times[0], 10], [times[1], 30]],
    )
    document = study(["1"])
    document["tables"] |= {
        "generators": str(book),
        "loads": f"{book}#demand",
        "profiles": str(book),
    }
    assert solve(document).objective == approx(6 * 40 * 2.5)
    with pytest.raises(InputError, match="no sheet 'storage'; it has Generators, demand, profiles"):
        solve(document | {"tables": document["tables"] | {"storage": str(book)}})


def test_a_formula_without_a_value_is_not_a_blank(tmp_path):
    workbook(tmp_path / "own.xlsx", any=[["name", "bus", "capacity_mw"], ["x", "a", "=2*50"]])
    with pytest.raises(InputError, match="sheet any, row 2: a formula has no saved value"):
        with_file(tmp_path, "generators", (tmp_path / "own.xlsx").read_bytes(), "table.xlsx")


def test_rounded_shares_and_repeated_points(solve):
    document = study(
        profiles={"need": {"x": 3, "y": 6, "z": 12}},
        scenarios=[{"name": name, "probability": 0.333} for name in "xyz"],
        loads=[load("a", "need")],
        generators=[unit("a", 20, name="g")],
        cost_curves=[{"generator": "g", "output_mw": mw, "cost": 4 * mw} for mw in (0, 20, 20)],
    )
    result = solve(document)
    assert result.objective == approx(4 * 7)
    assert "scaled to sum to 1" in result.log


NAMES = ["one\rtwo", "line\nbreak", "gas*", "gas 2", "a=b", "=c", "nan", "#old", "Total", "a/b.c"]


def test_any_name_survives_a_round_trip_and_an_override(tmp_path):
    own = pd.DataFrame({"name": NAMES, "bus": NAMES, "capacity_mw": 1.0, "marginal_cost": 1.0})
    hpc_cep.build({"buses": own[["name"]], "generators": own.assign(max_new_mw=1.0)}).save(tmp_path)
    overrides = {f"generators.{name}.capacity_mw": 2 + k for k, name in enumerate(NAMES[::-1])}
    result = hpc_cep.run(hpc_cep.load(tmp_path, overrides), tmp_path / "run")
    back = result.study.tables["generators"]
    assert [back.name.tolist(), back.bus.tolist(), result.plan.name.tolist()] == [NAMES] * 3
    assert back.capacity_mw.tolist() == list(range(len(NAMES) + 1, 1, -1))
    assert result.operation("generators/output_mw").columns.tolist() == NAMES


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"years": [{"year": 2030, "length": 10**9}]}, "column length: 1e.09 must be at most 1000"),
        ({"years": [{"year": 2030}, {"year": 10**9}]}, "column year: 1e.09 must be at most 9999"),
        ({"years": [{"year": 2000 + k} for k in range(300)]}, "300 years, and the limit is 200"),
        ({"generators": [unit("a", 1, name="g", max_new_mw=-1)]}, "max_new_mw: .*write inf for no"),
        (
            {
                "generators": [unit("a", 1, name="g")],
                "limits": [{"name": "x", "at_most": "varies"}],
                "limit_terms": [
                    {"limit": "x", "quantity": "output", "table": "generators", "name": "g"}
                ],
            },
            "column at_most: .* cannot vary by step",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, tables, message):
    document = study(profiles={"varies": [1, 2]})
    document["tables"] |= tables
    with pytest.raises(InputError, match=message):
        read_study(write_study(document, tmp_path))


def test_python_is_told_of_arguments_and_of_notes(tmp_path, caplog):
    candidate = unit("a", 0, max_new_mw=5, earliest_year=2032, latest_year=2034)
    document = study(generators=[candidate])
    document["tables"]["years"] = [{"year": 2030}, {"year": 2035}]
    path = write_study(document, tmp_path)
    with caplog.at_level(logging.WARNING):
        own = hpc_cep.load(path)
    assert "Warning: " in caplog.text
    assert "so it can never be built" in caplog.text
    for call, message in (
        (lambda: hpc_cep.run(own, tmp_path / "run", gap=2), "^gap=2: give a fraction"),
        (lambda: hpc_cep.run(own, tmp_path / "run", method="mcts"), "Use method='benders'$"),
        (lambda: hpc_cep.load(path, {"generators.x.bus": "a"}), "^overrides, key generators.x.bus"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_long_check_shows_its_progress(tmp_path, monkeypatch, capsys):
    def slowly(*arguments):
        found, shown = read_study(*arguments), ""
        while "Checking the tables" not in shown:
            time.sleep(0.01)
            shown += capsys.readouterr().err
        assert "Still checking after" in shown
        return found

    monkeypatch.setattr(waiting, "EVERY_SECONDS", 0.01)
    monkeypatch.setattr(runs, "read_study", slowly)
    assert runs.check(write_study(study(), tmp_path), [])[0].endswith("is valid.")


FUZZED = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck),
    max_examples=int(os.environ.get("HPC_CEP_TEST_FUZZ", 60)),
)  # fmt: skip
PIECES = [
    *'",;\t|\n\r #=*()[]{}%:-+.019e\'\0é', "", "nan", "inf", "-Inf", "1e400", "1e-400",
    "Total", "none",
    "24:00", "99:99", "9999-99-99", " - ", "...", "mpc.bus", "end", "year", "step", "2030", "1:1e9",
]  # fmt: skip
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 0, 1, 1, 2, 5, 40]), st.sampled_from(PIECES)),
    min_size=1,
    max_size=4,
)
SAMPLES = {
    "generators": HEADER + 'x,a,1.5,2 * 3,"so, so"\ny,a,30,4,\n',
    "profiles": "step,year,need\n2030-01-01 00:00,2030,1\n2030-01-01 00:30,2030,2.5\n",
    "steps": "name;hours;period\n00:00 - 06:00;1;p\n06:00 - 12:00;1,0;p\n",
    "years": "year\tlength\n2030\t5\n2035\t\n",
    "matpower": TWO_BUSES.replace("RATE", "60")
    + "mpc.dcline = [10 200 1 0 0 0 0 1 1 -9 9 0 0 0 0 1 0.1];\n"
    + "mpc.dclinecost = [1 0 0 2 0 0 9 9];\n"
    + "mpc.bus(:, PD) = mpc.bus(1:end, 3) / 2;\n",
    "pypsa": "name,bus,p_nom,p_nom_extendable,p_min_pu,committable,p_nom_mod\n"
    "x,a,10,True,0.1,True,5\n",
}


@pytest.mark.parametrize("kind", SAMPLES)
@FUZZED
@given(edits=EDITS)
def test_damaged_text_gives_a_case_or_an_input_error(tmp_path, kind, edits):
    text = SAMPLES[kind]
    for place, removed, piece in edits:
        at = int(place * len(text))
        text = text[:at] + piece + text[at + removed :]
    try:
        if kind == "matpower":
            (tmp_path / "case.m").write_bytes(text.encode())
            case = read_study(tmp_path / "case.m").case
        elif kind == "pypsa":
            (tmp_path / "buses.csv").write_text("name\na\n")
            (tmp_path / "generators.csv").write_bytes(text.encode())
            case = read_study(tmp_path).case
        else:
            case = with_file(tmp_path, kind, text.encode())
    except InputError as error:
        assert str(tmp_path) in str(error)
    else:
        assert case.count("buses")


@pytest.mark.parametrize("separator", [",", " , ", ";"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_profiles_are_placed_by_their_labels_however_they_are_parsed(tmp_path, separator, end):
    rows = ["year,step,sun,need", "2031,b,.5,4e1", "2029,a,9,9", "", "2030,a,0.1,10"]
    rows += ["2030,b,+1,20", "2031,a,-0.25,30"]
    text = end.join(rows).replace(",", separator).encode()
    tables = {"years": [{"year": 2030}, {"year": 2031}], "loads": [load("a", "need")]}
    case = with_file(tmp_path, "profiles", text, steps=[{"name": "a"}, {"name": "b"}], **tables)
    assert case.profiles["need"].tolist() == [[10, 20, 30, 40]]
    assert case.profiles["sun"].tolist() == [[0.1, 1, -0.25, 0.5]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("c,1,2,3", "row 4: '3' stands in a column with no header"),
        ("c,1", "row 4: it has 2 cells for 3 columns"),
        ("c,1,inf", "row 4, column need: 'inf' is not a finite number"),
        ("c,1,1_0", "row 4, column need: '1_0' is not a number"),
        ("Total,3,30", "row 4: 'Total' holds the sum"),
        ("# c,3,30", "row 4: '# c' looks commented out"),
        ("a,3,30", "row 4, column step: it repeats row 2"),
    ],
)
def test_one_odd_row_among_plain_numbers_is_refused(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        with_file(tmp_path, "profiles", f"step,sun,need\na,1,10\nb,2,20\n{row}\n")
