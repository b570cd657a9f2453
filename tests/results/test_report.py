"""report.html, as headless Chromium draws it."""

import os
import shutil
from math import inf

import numpy as np
import pandas as pd
import pytest
from market_cases import triangle, two_decisions
from playwright.sync_api import sync_playwright
from pytest import approx
from robust_cases import robust_study
from siting_cases import random_siting
from support import branch, cli, load, study, unit, write_study

import hpc_cep
from hpc_cep.errors import InfeasibleError, InputError
from hpc_cep.results.report import days, layout, nodes, write_report
from hpc_cep.results.sweep import gather

pytestmark = pytest.mark.full_run
MARKUP = "</script><img src=x onerror=alert(1)><!--{{7*7}}&amp;\"'ü"


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        required = os.environ.get("HPC_CEP_TEST_CHROMIUM") == "required"
        (pytest.fail if required else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def opened(browser):
    """A page may ask for nothing else, say nothing in the console, and draw no NaN."""
    page, faults, shown = browser.new_page(offline=True), [], []
    page.on("request", lambda asked: asked.url in shown or faults.append(asked.url))
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda what: faults.append(what))

    def show(folder, name="report.html"):
        shown.append((folder / name).as_uri())
        page.goto(shown[-1])
        assert page.locator("figure").count() == page.locator("figure:has(svg)").count()
        drawn = "".join(
            page.locator("figure > div").evaluate_all("all => all.map(e => e.innerHTML)")
        )
        assert not {word for word in ("NaN", "undefined", "Infinity", "null") if word in drawn}
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield show
    page.close()
    assert not faults


def tips(page, section):
    return page.locator(f"#{section} svg title").all_text_contents()


def rows(page, section):
    return [row.split("\t") for row in page.locator(f"#{section} tbody tr").all_inner_texts()]


def sunny(name="solar", bus="town", **more):
    """100 MW of solar covers the day, for $7 million. Gas covers the night, for $11.826 million."""
    return study(
        [bus],
        generators=[
            unit(bus, 100, 45, carrier="gas", co2_t_per_mwh=0.5),
            unit(bus, 0, name=name, max_new_mw=500, capital_cost=70_000, availability="sun"),
        ],
        loads=[load(bus, "need")],
        steps=[{"name": "day", "weight_hours": 4380}, {"name": "night", "weight_hours": 4380}],
        profiles={"sun": [0.8, 0], "need": [80, 60]},
        **more,
    )


def test_the_answer_comes_first_and_the_charts_agree_with_it(solve, opened):
    page = opened(solve(sunny()).folder)
    words = page.locator("section").first.inner_text()
    assert "Build 100 MW of solar." in words
    assert "cost $18.83 million. It is proven that no plan does better." in words
    assert {"generation, cost: $11,830,000", "investment, cost: $7,000,000",
            "gas, emissions: 131,400 t"} <= set(tips(page, "costs"))  # fmt: skip
    assert rows(page, "capacity") == [["gas", "100", "100", "263"], ["solar", "0", "100", "350"]]
    assert {"day, solar: 80 MW", "night, gas: 60 MW"} <= set(tips(page, "dispatch"))
    assert page.locator("#bounds path").count() == 2


def test_upkeep_that_is_never_paid_is_not_shown(solve, opened):
    document = sunny()
    coal = unit("town", 200, 99, name="coal", upkeep_cost=3e4, can_retire=True)
    document["tables"]["generators"].append(coal)
    page = opened(solve(document).folder)
    assert "Close 200 MW of coal." in page.locator("#answer").inner_text()
    assert page.locator("#answer dd").nth(1).inner_text() == "$7 million"
    assert not any("upkeep" in tip for tip in tips(page, "costs"))


def test_congestion_and_prices_are_on_the_map(solve, opened):
    page = opened(solve(triangle()).folder)
    assert rows(page, "map") == [["lines2", "a", "c", "93.5%"]]  # 100 of 107 hours
    assert "lines2: at most 100% loaded, and at its limit 93.5% of the time" in tips(page, "map")
    assert rows(page, "prices")[0] == ["c", "47.4", "10", "50"]  # (100 · 50 + 7 · 10) / 107
    before = page.locator("#map circle").first.get_attribute("cx")
    page.locator("#map").get_by_text("Zoom in").click()
    assert page.locator("#map circle").first.get_attribute("cx") != before


def test_a_day_and_a_scenario_can_be_chosen(solve, opened):
    need = {"low": [10] * 24 + [20] * 24, "high": [30] * 24 + [40] * 24}
    document = study(
        generators=[unit("a", 99, 5, name="gas")], loads=[load("a", "need")],
        scenarios=[{"name": name, "probability": 0.5} for name in need], profiles={"need": need},
    )  # fmt: skip
    page = opened(solve(document).folder)
    assert "25, gas: 20 MW" in tips(page, "dispatch")  # the peak day comes first
    page.select_option("[name=scenario]", "high")
    page.select_option("[name=day]", "1 to 24")
    assert [tip for tip in tips(page, "dispatch") if "gas" in tip] == [
        f"{hour}, gas: 30 MW" for hour in range(1, 25)
    ]


def test_coordinates_place_the_buses(solve, opened):
    document = triangle()
    for bus, place in zip(document["tables"]["buses"], [(50, 4), (52, 4), (50, 9)], strict=True):
        bus["latitude"], bus["longitude"] = place
    page = opened(solve(document).folder)
    a, b, c = page.locator("#map circle").evaluate_all(
        "all => all.map(e => [e.cx.baseVal.value, e.cy.baseVal.value])"
    )
    assert (b[0], c[1]) == approx(a)
    assert (c[0] - a[0]) / (a[1] - b[1]) == approx(5 * np.cos(np.radians(152 / 3)) / 2, rel=1e-3)


def test_the_ranges_of_alternatives_are_drawn(solve, opened):
    document = sunny(MARKUP)
    document["tables"]["generators"].append(unit("town", 0, 99, name="oil", max_new_mw=inf))
    hpc_cep.alternatives(folder := solve(document).folder, slack=0.01)
    solar, oil = rows(page := opened(folder), "alternatives")
    # The slack of $188,260 buys 2.69 MW at 70,000, or forgoes 2.15 MW that save 87,680 net.
    assert solar[:7] == [MARKUP, "MW", "97.9", "97.9", "100", "103", "103"]
    assert oil[6] == "unbounded" and "oil: no bound" in tips(page, "alternatives")


def test_names_stay_text(solve, opened):
    document = sunny(MARKUP, MARKUP, scenarios=[{"name": MARKUP, "probability": 1}])
    document["tables"]["buses"].append({"name": "b"})
    document["tables"]["lines"] = [branch(MARKUP, "b", name=MARKUP)]
    document["tables"]["steps"][0]["name"] = document["description"] = MARKUP
    page = opened(solve(document).folder)
    assert (page.locator("img").count(), page.locator("header p").inner_text()) == (0, MARKUP)
    assert rows(page, "answer")[0][:3] == [MARKUP, "generator", MARKUP]
    assert f"{MARKUP}, {MARKUP}: 80 MW" in tips(page, "dispatch")
    assert page.locator("[name=scenario] option").text_content() == MARKUP


def branching(word="boom", up=2):
    """A year is one hour. Demand of 100 MW may triple in 2035, and then double again in 2040.

    The slow plant costs 10 $/MW a year, and can only be started now. The quick one costs 20, and
    can wait for each piece of news. So the slow one pays only for demand that is certain.
    """
    need = {"flat": 1, "up": {2030: 1, 2035: 1, 2040: up}}
    boom = {"bust": {2030: 0, 2035: 100, 2040: 100}, word: {2030: 0, 2035: 300, 2040: 300}}
    scenarios, profiles = hpc_cep.scenario_tree([
        hpc_cep.Event("town", {"bust": 0.9, word: 0.1}, known_year=2033, profiles={"a": boom}),
        hpc_cep.Event("port", {"flat": 0.8, "up": 0.2}, known_year=2038, profiles={"b": need}),
        hpc_cep.Event("wind", {"calm": 0.5, "gale": 0.5}),
    ])  # fmt: skip
    plants = [
        unit("a", 0, name=name, max_new_mw=999, capital_cost=cost, construction_years=years)
        for name, cost, years in (("slow", 10, 5), ("quick", 20, 2), ("dear", 50, 2))
    ]
    plants[0]["latest_year"] = 2035
    tables = {
        "years": {"year": [2030, 2035, 2040], "length": 1}, "buses": {"name": ["a"]},
        "loads": [load("a", "a * b", name="town")], "generators": plants, "scenarios": scenarios,
    }  # fmt: skip
    return hpc_cep.build({name: pd.DataFrame(own) for name, own in tables.items()}, profiles)


def test_a_tree_is_drawn_with_what_each_branch_builds(opened, tmp_path):
    result = hpc_cep.run(branching(MARKUP), tmp_path / "run", method="extensive")
    page, boom = opened(result.folder), f"town {MARKUP}"
    assert "before more is known in 2033: build 100 MW of slow." in page.inner_text("#answer")
    # Later building costs 0.1 · 200 · 20 · 2 + 0.18 · 100 · 20 + 0.02 · 300 · 20.
    assert result.plan.cost.sum() == approx(2000 + 1280)
    assert page.locator("#answer dd").all_inner_texts()[:3] == ["$3,280", "$3,280", "$2,000"]
    assert rows(page, "answer") == [["slow", "generator", "a", "2030", "2035", "100 MW", "2,000"]]
    assert [[row[0], *row[4:]] for row in rows(page, "tree")] == [
        ["town bust, port up", "2038", "2040", "100 MW", "2,000"],
        [boom, "2033", "2035", "200 MW", "8,000"],
        [f"{boom}, port up", "2038", "2040", "300 MW", "6,000"],
    ]
    assert page.locator("#tree .entry b").all_text_contents() == [
        "Now, before 2033", "From 2033: town bust (90%)", "From 2038: port flat (72%)",
        "From 2038: port up (18%)", f"From 2033: {boom} (10%)", "From 2038: port flat (8%)",
        "From 2038: port up (2%)",
    ]  # fmt: skip
    assert page.locator("#tree rect title").all_text_contents() == [
        "Now, slow: 100 MW", "town bust, port up, quick: 100 MW",
        f"{boom}, port flat, quick: 200 MW", f"{boom}, port up, quick: 500 MW",
    ]  # fmt: skip
    assert rows(page, "capacity")[1][:5] == ["quick", "0", "44", "0", "500"]
    page.select_option("#capacity select", f"{boom}, port up (2%)")
    assert {"2035, quick: 200 MW", "2040, quick: 500 MW"} <= set(tips(page, "capacity"))
    assert "quick" not in "".join(tips(page, "map"))
    page.select_option("#map select", "town bust, port up (18%)")
    assert "".join(tips(page, "map")).count("quick") == 1
    unbuilt = [row[1] for row in rows(page, "profits") if row[0] == "dear 2035"]
    assert sorted(unbuilt) == sorted(["town bust", boom])
    assert page.locator("img").count() == 0
    page.set_viewport_size({"width": 360, "height": 700})
    opened(result.folder)

    gather(tmp_path)
    assert rows(opened(tmp_path, "sweep.html"), "technologies")[:2] == [
        ["run", "100"], ["run", "100", "44"],
    ]  # fmt: skip
    built = pd.read_csv(tmp_path / "sweep.csv").iloc[0]
    assert built["built.generator.quick.2040.town bust, port up, wind gale"] == approx(100)


@pytest.mark.thorough
def test_a_large_tree_shows_its_likeliest_branches(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "MOST_LEAVES", 2)
    page = opened(hpc_cep.run(branching(), tmp_path / "run", method="extensive").folder)
    assert "These are the 2 likeliest of 4 branches." in page.inner_text("#tree")
    assert "boom" not in page.inner_text("#tree .outline")
    assert rows(page, "capacity")[1][2:5] == ["44", "0", "500"]  # these still cover them all


@pytest.mark.thorough
def test_a_trace_is_in_a_trees_table_but_not_in_its_sentences(opened, tmp_path):
    result = hpc_cep.run(branching(up=1.001), tmp_path / "run", method="extensive")
    page = opened(result.folder)
    assert rows(page, "tree")[0][6] == "0.1 MW"
    words = page.inner_text("#tree .outline")
    assert "0.1 MW" not in words and "Next to nothing" in words and "0.3 MW" in words


def test_tranches_have_their_view(solve, opened):
    """Gas is the dearer, so the load gets only its floor."""
    document = study(
        generators=[unit("a", 100, 45)],
        large_loads=[{"name": "farm", "units": 1, "unit_mw": 10}],
        sites=[{"load": "farm", "bus": "a"}],
        tranches=[{"name": "batch", "load": "farm", "share": 1, "min_service": 0.6}],
    )
    assert rows(opened(solve(document).folder), "service") == [["farm: batch", "60%", "60%", "60%"]]


@pytest.mark.parametrize(
    ("section", "document", "method"),
    [
        ("sites", lambda: random_siting(1), "mcts"),
        ("worst-case", lambda: robust_study("outages", 1), "ccg"),
        ("market", lambda: two_decisions(), "gradient"),
    ],
)
def test_each_kind_of_study_adds_its_view(solve, opened, section, document, method):
    assert tips(opened(solve(document(), method, gap=0.01).folder), section)


def test_routes_are_drawn_where_they_run(run_example, opened):
    page = opened(run_example("routing").folder)
    assert len(rows(page, "routes")) == 9
    assert page.locator("#routes polyline").first.get_attribute("points").count(" ") > 20


@pytest.mark.thorough
def test_a_frontier_links_to_its_runs(tmp_path, opened):
    path, out = write_study(two_decisions(), tmp_path), tmp_path / "frontier"
    done = cli("frontier", path, "--out", out, "--penalties=0,300", "--taxes=50")
    assert done.returncode == 0, done.stderr
    opened(out / "tax-50")  # so that the link may lead there
    page = opened(out)
    assert any("penalty of 300 $/t" in tip for tip in tips(page, "frontier"))
    page.locator("#frontier a").last.click()
    assert page.locator("h2").first.inner_text() == "The answer"


def test_an_infeasible_run_says_why(solve, opened, tmp_path):
    with pytest.raises(InfeasibleError):
        solve(study(["harbour"], generators=[unit("harbour", 5)], loads=[load("harbour", 9)]))
    words = opened(tmp_path / "run0").locator("#answer").inner_text()
    assert "No plan can meet" in words
    assert "harbour" in words


def test_a_long_run_keeps_its_peak_day_and_says_what_is_left_out(solve, opened, monkeypatch):
    monkeypatch.setattr(days, "MOST_VALUES", 9 * 24 * 5)
    need = [10] * 24 * 20
    need[24 * 7] = 77
    document = study(
        generators=[unit("a", 99, name="gas")], loads=[load("a", "need")], profiles={"need": need}
    )
    page = opened(solve(document).folder)
    assert "169, gas: 77 MW" in tips(page, "dispatch")
    assert "6 of 20 days" in page.locator("#dispatch").inner_text()


def test_the_command_writes_the_same_page_again(solve, tmp_path):
    path = solve(sunny()).folder / "report.html"
    before = path.read_bytes()
    path.unlink()
    assert cli("report", path.parent).returncode == 0
    assert path.read_bytes() == before
    with pytest.raises(InputError, match="not a run directory"):
        write_report(tmp_path)


def test_the_layout_keeps_neighbours_near_and_all_buses_apart():
    numbers = np.arange(400).reshape(20, 20)
    starts = np.r_[numbers[:-1].ravel(), numbers[:, :-1].ravel(), 400]
    stops = np.r_[numbers[1:].ravel(), numbers[:, 1:].ravel(), 401]
    points = layout.laid_out(layout.graph_of(404, starts, stops))  # a mesh and three islands
    lengths, apart = abs(points[starts] - points[stops]), abs(points[:, None] - points)
    assert lengths.max() < 2 * np.median(lengths)
    assert apart[np.triu_indices(404, 1)].min() > 0.1 * np.median(lengths)


@pytest.mark.thorough
def test_a_sweep_is_compared_by_technology_cost_and_emissions(solve, opened, tmp_path):
    """At $200,000 a MW, solar saves less than it costs, and gas runs by day too."""
    cheap, costly = sunny(), sunny()
    costly["tables"]["generators"][1]["capital_cost"] = 2e5
    costly["tables"]["generators"].append(unit("town", 5, 900, name="spare", carrier=MARKUP))
    name = MARKUP.replace("/", "")
    solve(cheap).folder.rename(tmp_path / name)
    solve(costly).folder.rename(tmp_path / "2")
    (tmp_path / "sweep.txt").write_text(f"key={MARKUP}\nkey=high\n")
    gather(tmp_path)
    page = opened(tmp_path, "sweep.html")
    assert page.locator("#answer th").all_text_contents()[:2] == ["Run", "key"]
    assert rows(page, "answer") == [
        [name, "not set", "optimal", "18,826,000", "0%", "131,400"],
        ["1", MARKUP, "not started", "–", "–", "–"],
        ["2", "high", "optimal", "27,594,000", "0%", "306,600"],
    ]
    drawn = {*tips(page, "technologies"), *tips(page, "costs"), *tips(page, "emissions")}
    assert drawn >= {
        f"{name}, solar: 100 MW", f"{name}, solar: 350.4 GWh", "2: high, gas: 613.2 GWh",
        f"{name}, investment: $7,000,000", "2: high, generation: $27,594,000",
        "2: high: 306,600 t, at 27,594,000", f"2: high, {MARKUP}: 5 MW",
    }  # fmt: skip
    assert f"from $18.83 million in run {name} to $27.59 million in run 2" in page.inner_text(
        "#answer"
    )

    (tmp_path / "2" / "operation.h5").write_bytes(b"damaged")
    gather(tmp_path)
    assert "The charts leave out run 2" in opened(tmp_path, "sweep.html").inner_text("#answer")
