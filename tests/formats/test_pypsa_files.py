"""Small PyPSA files as people edit and save them. The expected costs come from arithmetic."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from hpc_cep.errors import InputError
from hpc_cep.formats.pypsa import netcdf_series
from hpc_cep.formats.study import read_study

pytestmark = pytest.mark.filterwarnings("ignore")
# 20 and then 50 MW are wanted. The base plant costs 10 and has 40 MW, and the peaker costs 80.
BASE = {
    "snapshots": "snapshot\n2030-05-01 00:00\n2030-05-01 01:00",
    "buses": "name\nmain",
    "loads": "name,bus\ncity,main",
    "loads-p_set": ",city\n0,20\n1,50",
    "generators": "name,bus,p_nom,marginal_cost\nbase,main,40,10\npeak,main,900,80",
}
PLAIN, NO_BASE = 60 * 10 + 10 * 80, 70 * 80


def base_with(**columns):
    header, values = ",".join(columns), ",".join(map(str, columns.values()))
    blanks = "," * len(columns)
    return (
        f"name,bus,marginal_cost,p_nom,{header}\nbase,main,10,40,{values}\npeak,main,80,900{blanks}"
    )


def folder_with(path, files):
    for name, text in (BASE | files).items():
        if text is not None:
            (path / (name if "." in name else f"{name}.csv")).write_text(text + "\n")
    return path


FUEL = {
    "buses": "name,carrier\nmain,AC\nfuel,gas",
    "generators": "name,bus,p_nom,marginal_cost\npeak,main,900,80",
    "stores": "name,bus,e_nom,e_initial\nfield,fuel,500,500",
}
YEARS = {
    "snapshots": ",period,timestep\n0,2030,x\n1,2040,x",
    "investment_periods": "period,objective,years\n2030,1,1\n2040,2,1",
}
TRIANGLE = {
    "generators": "name,bus,p_nom,marginal_cost\nbase,far,99,10\npeak,main,900,80",
    "lines": "name,bus0,bus1,x,r,s_nom\nd,far,main,1,3,15\ne,far,mid,1,1,99\nf,mid,main,2,2,99",
}
READ = {
    "a store takes its bus's carrier": (
        FUEL
        | {
            "links": "name,bus0,bus1,p_nom\nplant,fuel,main,99",
            "carriers": "name,co2_emissions\ngas,0.5",
            "global_constraints": "name,sense,constant\ncap,<=,15",
        },
        40 * 80,
        "",
    ),
    "a budget on a store over periods": (
        FUEL
        | YEARS
        | {
            "links": "name,bus0,bus1,p_nom\nplant,fuel,main,99",
            "carriers": "name,co2_emissions\ngas,0.5",
            "global_constraints": "name,sense,constant\ncap,<=,15",
        },
        20 * 80 + 2 * 20 * 80,
        "",
    ),
    "an attribute in capitals": (
        {
            "generators": base_with(carrier="coal"),
            "carriers": "name,NOx\ncoal,2",
            "global_constraints": "name,carrier_attribute,sense,constant\ncap,NOx,<=,50",
        },
        25 * 10 + 45 * 80,
        "",
    ),
    "a constraint on nothing": (
        {"global_constraints": "name,sense,constant\ncap,<=,0"},
        PLAIN,
        "it counts no asset",
    ),
    "a limit on links of no length": (
        FUEL
        | {
            "links": "name,bus0,bus1,carrier,p_nom_extendable\nplant,fuel,main,DC,True",
            "global_constraints": "name,type,carrier_attribute,sense,constant\n"
            "km,transmission_volume_expansion_limit,DC,==,90",
        },
        0,
        "it counts no asset",
    ),
    "a limit at one bus leaves a store at another alone": (
        FUEL
        | {
            "generators": "name,bus,carrier,p_nom_extendable,capital_cost\nplant,main,gas,True,3",
            "stores": "name,bus,e_nom_extendable,e_nom_min,capital_cost\nfield,fuel,True,40,1",
            "global_constraints": "name,type,carrier_attribute,sense,constant,bus\n"
            "room,tech_capacity_expansion_limit,gas,<=,60,main",
        },
        50 * 3 + 40,
        "",
    ),
    "the first bus makes a sub-network AC": (
        TRIANGLE | {"buses": "name,carrier\nmain,AC\nmid,DC\nfar,DC"},
        40 * 10 + 30 * 80,
        "mixed carriers",
    ),
    "or else DC": (
        TRIANGLE | {"buses": "name,carrier\nmid,DC\nmain,AC\nfar,AC"},
        50 * 10 + 20 * 80,
        "mixed carriers",
    ),
    "a mistyped column": ({"generators": base_with(p_max_pus=0)}, PLAIN, "did you mean 'p_max_pu'"),
    "a mistyped series": (
        {"generators-marginal_costs": ",base\n0,1\n1,1"},
        PLAIN,
        "did you mean 'marginal_cost'",
    ),
    "a mistyped file": ({"generator-p_max_pu": ",base\n0,0\n1,0"}, PLAIN, "mean 'generators'"),
    "a suffix in capitals": ({"generators-p_max_pu.CSV": ",base\n0,0\n1,0"}, NO_BASE, "capitals"),
    "a series of text": ({"generators-mood": ",base\n0,calm\n1,wild"}, PLAIN, "'mood'"),
    "a removed plant": ({"generators-p_max_pu": ",base,gone\n0,0,1\n1,0,1"}, NO_BASE, "'gone'"),
    "tabs": ({"loads-p_set": "\tcity\n0\t20\n1\t50"}, PLAIN, ""),
    "another year's dates": (
        {"loads-p_set": ",city\n2013-05-01 00:00,20\n2013-05-01 01:00,50"},
        PLAIN,
        "matched by position",
    ),
    "a gap in a limit": (
        {"generators-p_max_pu": ",base\n0,0.25\n1,"},
        60 * 10 + 10 * 80,
        "no limit",
    ),
    "a gap in a load": ({"loads-p_set": ",city\n0,20\n1,NaN"}, 200, "counts as 0"),
    "infinite capacity": (
        {
            "generators": "name,bus,p_nom,marginal_cost\nbase,main,inf,10",
            "loads-p_set": ",city\n0,20\n1,50",
            "storage_units": "name,bus,p_nom,max_hours\nb,main,5,inf",
        },
        700,
        "no cost or limit",
    ),
    "an infinite store": ({"stores": "name,bus,e_nom\ntank,main,inf"}, 700, "no cost or limit"),
    "negative inflow": (
        {"storage_units": "name,bus,p_nom,p_max_pu,inflow\npond,main,9,0,-4"},
        PLAIN + 8 * 10,
        "",
    ),
    "a link to itself": (
        {"links": "name,bus0,bus1,p_nom,efficiency\nloop,main,main,10,1.5"},
        (15 + 40) * 10 + 5 * 80,
        "the same bus",
    ),
    "a delay": (
        {"links": "name,bus0,bus1,p_nom,efficiency,delay,cyclic_delay\nl,main,main,99,0.5,1,False"},
        80 * 10,
        "",
    ),
    "a process": (
        FUEL | {"processes": "name,bus0,bus1,p_nom,rate0,rate1\np,fuel,main,99,-20,2"},
        20 * 80,
        "",
    ),
    "a committable link": (
        FUEL
        | {
            "links": "name,bus0,bus1,p_nom,committable,p_min_pu,stand_by_cost\n"
            "plant,fuel,main,60,True,0.5,7"
        },
        20 * 80 + 7,
        "a bus of its own",
    ),
    "a committable consumer": (
        {
            "generators": BASE["generators"]
            .replace("cost", "cost,committable,p_min_pu,p_max_pu")
            .replace("10\n", "10,,,\n")
            + ",,,\nkiln,main,30,30,True,-1,-0.5"
        },
        PLAIN - 20 * 20,
        "",
    ),
    "a committable unit of any size": (
        {
            "generators": base_with(
                committable=True, p_nom_extendable=True, p_min_pu=0.5, capital_cost=100
            )
        },
        -20 * 100 + 40 * 10 + 30 * 80,  # only the 20 MW that run in both hours pay
        "needs a finite one",
    ),
    "an outage of a committable unit": (
        {
            "generators": base_with(committable=True, p_min_pu=0.5),
            "generators-p_max_pu": ",base\n0,0\n1,1",
        },
        40 * 10 + 30 * 80,
        "",
    ),
    "a limit at a bus": (
        {
            "buses": "name,nom_max_coal\nmain,45",
            "carriers": "name\ncoal",
            "generators": base_with(carrier="coal", p_nom_extendable=True, capital_cost=1),
        },
        5 + 65 * 10 + 5 * 80,
        "",
    ),
    "a carrier called nan": (
        {
            "generators": base_with(carrier="nan"),
            "carriers": "name,co2_emissions\nnan,1",
            "global_constraints": "name,sense,constant\ncap,<=,0",
        },
        NO_BASE,
        "",
    ),
}
REFUSED = {
    "dates in another order": (
        {"loads-p_set": ",city\n2030-05-01 01:00,50\n2030-05-01 00:00,20"},
        "row 2: it is labelled '2030-05-01 01:00'",
    ),
    "dates an hour late": (
        {"loads-p_set": ",city\n2030-05-01 01:00,20\n2030-05-01 02:00,50"},
        "reads a series by position",
    ),
    "a limit on a store that never serves": (
        FUEL
        | YEARS
        | {
            "stores": "name,bus,e_nom,e_initial,lifetime\nfield,fuel,500,500,30",
            "carriers": "name,co2_emissions\ngas,0.5",
            "global_constraints": "name,sense,constant\ncap,<=,15",
        },
        "'field', column build_year: it serves in no period",
    ),
    "a gap in the least output of a committable unit of any size": (
        {
            "generators": base_with(committable=True, p_nom_extendable=True, p_nom_max=90),
            "generators-p_min_pu": ",base\n0,0.5\n1,",
        },
        "column p_min_pu: at a gap",
    ),
    "no labels": ({"loads-p_set": "city\n20\n50"}, "the first column must label the snapshots"),
    "a minimum above a maximum": (
        {"generators": base_with(p_nom_extendable=True, p_nom_min=9, p_nom_max=8)},
        "column p_nom_min: 9 exceeds p_nom_max",
    ),
    "shares that cross": (
        {"generators": base_with(p_min_pu=0.9, p_max_pu=0.8)},
        "'base', column p_min_pu: it exceeds p_max_pu",
    ),
    "an unknown bus": ({"links": "name,bus0,bus1\nl,main,mian"}, "column bus1: 'mian' is not"),
    "a missing attribute": (
        {"global_constraints": "name,carrier_attribute\ncap,SO2"},
        "the carriers have no column 'SO2'",
    ),
    "all faults at once": (
        {
            "generators": base_with(p_min_pu="low", sign="x"),
            "stores": "name,bus,e_nom\ntank,main,-5",
        },
        "3 faults",
    ),
}


@pytest.mark.parametrize(("files", "cost", "note"), READ.values(), ids=READ)
def test_a_folder_is_read_as_pypsa_reads_it(solve, tmp_path, files, cost, note):
    result = solve({"base": str(folder_with(tmp_path, files))})
    assert result.objective == approx(cost)
    assert note in result.log


@pytest.mark.parametrize(("files", "message"), REFUSED.values(), ids=REFUSED)
def test_a_faulty_folder_is_refused_in_its_own_words(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_study(folder_with(tmp_path, files))


def test_scenarios_with_their_own_capacity_limits_and_default_series(solve, tmp_path):
    n = pypsa.Network(folder_with(tmp_path, {"generators-p_max_pu": ",base\n0,0.5\n1,0.5"}))
    n.set_scenarios({"small": 0.5, "rationed": 0.25, "default": 0.25})
    n.generators.loc[("small", "base"), "p_nom"] = 20
    n.generators.loc[("rationed", "base"), "e_sum_max"] = 30
    n.generators_t.p_max_pu["default", "base"] = 1.0  # which PyPSA saves as NaN
    n.export_to_netcdf(tmp_path / "n.nc")
    result = solve({"base": str(tmp_path / "n.nc")})
    assert result.objective == approx(NO_BASE - 70 * (0.5 * 20 + 0.25 * 30 + 0.25 * 70))
    assert "at its default in some scenarios only" in result.log


def test_a_sparse_dimension_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "n.nc", "w") as file:
        file.create_dataset("snapshots", (9 * 10**8,), "i8", chunks=(1024,))
    with pytest.raises(InputError, match="900,000,000 steps, and the limit is 5,000,000"):
        read_study(tmp_path / "n.nc")


def test_a_store_runs_nothing_that_it_holds(tmp_path):
    with pd.HDFStore(tmp_path / "n.h5", "w") as store:
        store.put("snapshots", pd.DataFrame({"objective": [1.0]}), format="table")
    with h5py.File(tmp_path / "n.h5", "r+") as file:
        file["snapshots/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(print, 0))
    with pytest.raises(InputError, match=r"a list of column names holds a \w+\.print"):
        read_study(tmp_path / "n.h5")


def test_an_equality_in_pypsas_own_workbook(solve, tmp_path):
    files = {
        "generators": base_with(carrier="coal"),
        "carriers": "name,co2_emissions\ncoal,2",
        "global_constraints": "name,sense,constant\ncap,==,50",
    }
    pypsa.Network(folder_with(tmp_path, files)).export_to_excel(tmp_path / "n.xlsx")
    assert solve({"base": str(tmp_path / "n.xlsx")}).objective == approx(25 * 10 + 45 * 80)


class EveryOtherIsBlind:
    """Readers that all run here. Every other one finds another file at the path."""

    count, blind = 3, 0

    def each(self, read, arguments):
        found = [
            read(path, stamp if number % 2 else None, *more)
            for number, (path, stamp, *more) in enumerate(arguments)
        ]
        self.blind += sum(own is None for own in found)
        return found


@pytest.mark.parametrize("chunks", [None, (70, 1, 2), (1, 2, 5)])
def test_a_long_series_is_put_together_from_its_chunks(tmp_path, monkeypatch, chunks):
    for name, size in {"_SLAB_VALUES": 200, "_CACHED_VALUES": 1, "_SHARED_VALUES": 1}.items():
        monkeypatch.setattr(netcdf_series, name, size)
    demand, path = np.arange(150 * 2 * 5.0).reshape(150, 2, 5), tmp_path / "network.nc"
    with h5py.File(path, "w") as file:
        file["snapshots"], file["buses_i"] = np.arange(150), ["main"]
        file["scenario"], file["scenario_weight"] = ["wet", "dry"], [0.5, 0.5]
        file["loads_i"] = file["loads_t_p_set_i"] = list("abcde")
        file["loads_bus"] = ["main"] * 5
        file.create_dataset("loads_t_p_set", data=demand, chunks=chunks, compression=chunks and 1)
    readers = EveryOtherIsBlind()
    for case in (read_study(path).case, read_study(path, readers=readers).case):
        for scenario in range(2):
            assert np.array_equal(case.series("loads", "demand_mw", scenario), demand[:, scenario])
    assert bool(readers.blind) == bool(chunks)
