"""Every input table and column, declared once: type, unit, default, range and meaning."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isnan, nan
from typing import Any, Literal

Kind = Literal["text", "number", "integer", "flag", "series"]


@dataclass(frozen=True)
class Column:
    """The schema of one input column. A default of None makes it required.

    A column of the kind `series` may vary by step and scenario. If it is `by_entry`, it has one
    value in each year, which holds for whatever enters service then.
    """

    name: str
    kind: Kind
    meaning: str
    unit: str = ""
    default: str | float | bool | None = None
    low: float = -inf
    high: float = inf
    positive: bool = False
    may_be_infinite: bool = False
    refers_to: str = ""
    choices: tuple[str, ...] = ()
    by_entry: bool = False

    @property
    def dtype(self) -> type:
        """Return the type of the column's array."""
        return object if self.kind in ("text", "series") else bool if self.kind == "flag" else float

    @property
    def may_have_gaps(self) -> bool:
        """Return whether the column is a series that applies only in steps where it has a value."""
        return self.kind == "series" and isinstance(self.default, float) and isnan(self.default)


@dataclass(frozen=True)
class Schema:
    name: str
    meaning: str
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ("name",)

    @cached_property
    def by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}


def _by_entry(name: str, meaning: str, unit: str, default: float | None, **rest: Any) -> Column:
    return Column(name, "series", meaning, unit, default, by_entry=True, **rest)


def _in_mwh(column: Column, prefix: str = "") -> Column:
    """Return the column that is about energy in the way that `column` is about power."""
    name = prefix + column.name.replace("_mw", "_mwh")
    return replace(column, name=name, unit=column.unit.replace("MW", "MWh"))


# fmt: off
_NAME = Column("name", "text", "Unique within the table.")
_BUS = Column("bus", "text", "Where it connects.", refers_to="buses")
_CARRIER = Column("carrier", "text", "Fuel or technology, as a label.", default="")
_ENDS = (
    Column("from_bus", "text", "Flow away from this end is positive.", refers_to="buses"),
    Column("to_bus", "text", "The other end.", refers_to="buses"),
)
_OTHER_COSTS = (
    _by_entry("overnight_cost", "What it costs to build, in place of a yearly cost. It becomes an "
              "[annuity](costs.md#overnight-costs) over `lifetime_years`.", "$/MW", 0.0, low=0),
    _by_entry("fom_cost", "Fixed operation and maintenance of what is added, on the same footing "
              "as `capital_cost`.", "$/MW", 0.0, low=0),
)
_FINANCE = (
    _by_entry("discount_rate", "The cost of capital in the annuity of an overnight cost. Blank: "
              "`model.discount_rate`.", "", nan, low=0, high=1),
    _by_entry("investment_tax_credit", "Share of the cost of what is added that is refunded, "
              "apart from `fom_cost`.", "", 0.0, low=0, high=1),
    _by_entry("tax_credit_last_year", "What enters service after this year gets no tax credit.",
              "", nan, low=0, high=9999),
)
_EXPANSION = (
    Column("max_new_mw", "number", "Most capacity that may be added.", "MW", 0.0,
           may_be_infinite=True),
    Column("min_new_mw", "number", "Least capacity that must be added. Below 0, capacity may be "
           "given up, and its capital cost is refunded.", "MW", 0.0),
    Column("unit_mw", "number", "Capacity is added in whole units of this size; 0 for any amount.",
           "MW", 0.0, low=0),
    _by_entry("max_new_mw_per_year", "Most that may enter service, for each year that a modelled "
              "year stands for.", "MW/year", nan, low=0, may_be_infinite=True),
    _by_entry("capital_cost", "Cost of added capacity over the time that the steps stand for: an "
              "annuity, if that is a year.", "$/MW", 0.0),
    *_OTHER_COSTS, *_FINANCE,
)
_BUILDING = (
    Column("earliest_year", "integer", "Building starts no earlier. Blank: the first year.", "",
           nan),
    Column("construction_years", "number", "Time from the start of building to entry into service.",
           "years", 0.0, low=0),
    Column("latest_year", "integer", "Added capacity enters service no later than this.", "", nan),
    Column("lifetime_years", "number", "How long what is added serves, and is paid for.", "years",
           inf, positive=True, may_be_infinite=True),
)
_STANDING = (
    Column("first_year", "integer", "The existing capacity serves from this year on.", "", nan),
    Column("retire_year", "integer", "The existing capacity is gone from this year on.", "", nan),
)
_CAN_FAIL = Column("can_fail", "flag", "Whether `model.outages` may take it out, as a whole.",
                   default=True)
_OUTAGES = (
    Column("outage_rate", "series", "Each unit's forced outage rate: the chance that it is out. "
           "Only [adequacy](adequacy.md) uses it.", "", 0.0, low=0, high=1),
    Column("repair_hours", "number", "Mean time to repair. Blank: 24, with a note.", "h", nan,
           positive=True),
)
_UNIT_OUTAGES = (
    *_OUTAGES,
    Column("outage_unit_mw", "number", "Size of the units that fail independently. Blank: "
           "`unit_mw`; without either, what exists is one unit, and what is added is another.",
           "MW", nan, positive=True),
)
_BRANCH = (
    Column("reactance_pu", "number", "Series reactance on `model.base_mva`.", "p.u."),
    Column("resistance_pu", "number", "Series resistance, in AC flow.", "p.u.", 0.0),
    Column("charging_pu", "number", "Shunt susceptance, half at each end, in AC flow.", "p.u.",
           0.0),
    Column("tap", "number", "Off-nominal turns ratio; it multiplies the reactance.", "", 1.0,
           positive=True),
    Column("shift_deg", "number", "Phase shift; a positive shift lowers the flow.", "degrees", 0.0),
    Column("rating_mw", "number", "Flow limit in either direction. In AC flow it is in MVA.",
           "MW", inf, low=0, may_be_infinite=True),
    Column("max_loading", "series", "Share of the rating that may be used.", "", 1.0, low=0),
    Column("min_angle_deg", "number", "Least angle from one end to the other.", "degrees", nan),
    Column("max_angle_deg", "number", "Greatest angle.", "degrees", nan),
    _CAN_FAIL, *_OUTAGES,
    Column("switchable", "flag", "Whether it may be opened in operation, step by step.",
           default=False),
)
_RAMPS = (
    Column("ramp_up", "series", "Most rise from the step before, as a share of capacity. The "
           "first step of a period is free.", "", nan, low=0),
    Column("ramp_down", "series", "Most fall from the step before.", "", nan, low=0),
)
_CREDIT = Column("capacity_credit", "number", "Share of its capacity that counts towards a reserve "
                 "margin. Blank: what it can give throughout the year's peak step.", "", nan,
                 low=0)
_RESERVE = Column("reserve_share", "number", "Most that it holds in reserve either way, as a share "
                  "of capacity; if committable, of the units that are on.", "", 0.0, low=0)
COMMITMENT = (
    Column("no_load_cost", "series", "Cost of a unit's being on.", "$/h", 0.0),
    Column("start_cost", "series", "Cost of starting a unit. It recurs as often as its step does.",
           "$", 0.0, low=0),
    Column("stop_cost", "series", "Cost of stopping a unit.", "$", 0.0, low=0),
    Column("min_up_steps", "integer", "A unit that starts stays on for this long.", "steps", 0,
           low=0, high=8784),
    Column("min_down_steps", "integer", "A unit that stops stays off for this long.", "steps", 0,
           low=0, high=8784),
    Column("start_ramp", "series", "Most output in a unit's first step, as a share of its size.",
           "", nan, low=0),
    Column("stop_ramp", "series", "Most output in a unit's last step before it stops.", "", nan,
           low=0),
    Column("initial_steps", "integer", "How long it has been on when a period begins; below 0, "
           "off. Blank: each period is a cycle, and its last step comes before its first.",
           "steps", nan),
    Column("initial_units", "integer", "How many units are on when a period begins. Blank: all "
           "that exist.", "", nan, low=1),
    Column("initial_mw", "number", "Output when a period begins. Blank: the first step has no "
           "ramp limit.", "MW", nan),
    Column("across_periods", "flag", "Whether its commitment passes from each period to the next, "
           "through the years in which it serves. Its output does not.", default=False),
    Column("plant", "text", "Rows with the same label are the modes of one plant, such as a "
           "combined cycle. They are built together, and run one at a time.", default=""),
)
_DELAY = (
    Column("delay_steps", "series", "What is delivered in a step was sent this many steps before. "
           "A block is then a whole period.", "steps", 0.0, low=0),
    Column("cyclic_delay", "flag", "Whether what is sent at the end of a period arrives at its "
           "start. Otherwise it is lost.", default=True),
)
_SET_POWER = Column("set_mw", "series", "Fixes the power given.", "MW", nan)
_LEVELS = (
    Column("standing_loss", "series", "Share of the level lost each hour.", "1/h", 0.0,
           low=0, high=1),
    Column("level_cost", "series", "Cost of holding energy.", "$/MWh·h", 0.0),
    Column("set_level_mwh", "series", "Fixes the level at the end of a step.", "MWh", nan),
    Column("cyclic", "flag", "Whether each period ends at the level where it began.",
           default=True),
    Column("across_periods", "flag", "Whether the level passes from each period to the next, "
           "through the years in which it serves. `cyclic` and `initial_mwh` are then about all "
           "that time.", default=False),
)

_TABLES = (
    Schema("steps", "The time steps, in order.", (
        _NAME,
        Column("hours", "number", "Length of the step, over which storage charges or discharges.",
               "h", 1.0, low=0),
        Column("weight_hours", "number", "Time that the step stands for in costs. Blank: `hours`.",
               "h", nan, low=0),
        Column("policy_hours", "number", "Time that it stands for in emissions, shares and "
               "service floors. Blank: `weight_hours`.", "h", nan, low=0),
        Column("period", "text", "Storage, ramps and commitment link the steps of one period. A "
               "period also ends with its year.", default=""),
        Column("year", "integer", "Which of the `years` it belongs to. If no step has one, all are "
               "repeated in every year.", "", nan),
    )),
    Schema("years", "The years that are modelled, in order. The plan may build in each.", (
        Column("year", "integer", "Such as 2030.", low=0, high=9999),
        Column("length", "integer", "How many years it stands for. Blank: until the next one; for "
               "the last, as many as the one before.", "years", nan, low=1, high=1000),
        Column("weight", "number", "Multiplies its costs. Blank: the sum of the discount factors "
               "of the years that it stands for.", "", nan, low=0),
    ), key=("year",)),
    Schema("calendar", "The real sequence of time, if periods stand for parts of it. Storage then "
           "carries energy along this sequence, and `cyclic` applies to the whole of it.", (
        _NAME,
        Column("period", "text", "The period of `steps` that stands for this part."),
    )),
    Schema("transitions", "With any, the steps are system states, which have no order. A state "
           "lasts for its `weight_hours`, and starts and stops are counted from this table.", (
        Column("from_step", "text", "The state that is left.", refers_to="steps"),
        Column("to_step", "text", "The state that follows, in the same period.", refers_to="steps"),
        Column("count", "number", "How often in a year the one is followed by the other.", low=0),
    ), key=("from_step", "to_step")),
    Schema("scenarios", "The futures that the plan must serve.", (
        _NAME,
        Column("probability", "number", "These sum to 1.", high=1, positive=True),
        Column("shift_days", "integer", "Read every profile this many days later, wrapping at the "
               "end, to get other weather from one long series.", "days", 0),
        Column("parent", "text", "The scenario from which this one [branches](trees.md). Blank: "
               "the first.", default=""),
        Column("known_year", "integer", "The year in which it is told apart from its parent. "
               "Whatever starts building earlier is the same in both. Blank: never.", "", nan),
    )),
    Schema("buses", "The nodes of the grid.", (
        _NAME,
        Column("area", "text", "A label.", default=""),
        Column("voltage_kv", "number", "Nominal voltage, for exports.", "kV", nan, positive=True),
        Column("longitude", "number", "Position, for maps.", "degrees", nan),
        Column("latitude", "number", "Position, for maps.", "degrees", nan),
        Column("min_voltage_pu", "number", "Lowest voltage. This and the next columns are for AC "
               "flow.", "p.u.", 0.9, low=0),
        Column("max_voltage_pu", "number", "Highest voltage.", "p.u.", 1.1, low=0),
        Column("set_voltage_pu", "number", "The voltage that its generators hold when `verify "
               "--ac` tests a DC plan.", "p.u.", 1.0, positive=True),
        Column("demand_mvar", "series", "Reactive power drawn, beyond that of its loads.", "Mvar",
               0.0),
        Column("shunt_mvar", "number", "Reactive power that its shunts give at 1 p.u.", "Mvar",
               0.0),
        Column("shunt_mw", "number", "The part of its `loads` that is a shunt, and so goes with "
               "the voltage squared.", "MW", 0.0),
    )),
    Schema("loads", "Demand that is already sited.", (
        _NAME, _BUS,
        Column("demand_mw", "series", "Power drawn.", "MW"),
        Column("lost_load_cost", "number", "Price of not serving it. Blank: "
               "`model.lost_load_cost`; without either, it must be served.", "$/MWh", nan, low=0),
        Column("mvar_per_mw", "number", "Reactive power drawn with each MW that is served, in AC "
               "flow.", "", 0.0),
    )),
    Schema("deferrable_loads", "Existing and candidate means to serve part of a load later, within "
           "the same period.", (
        _NAME,
        Column("load", "text", "Whose demand it defers.", refers_to="loads"),
        Column("capacity_mw", "number", "Demand that can already be deferred from one step.", "MW",
               0.0, low=0),
        *_EXPANSION, *_BUILDING, *_STANDING,
        Column("availability", "series", "Most that is deferred, as a share of capacity.", "", 1.0,
               low=0),
        Column("max_delay_hours", "number", "Longest time from the start of the step that wants it "
               "to the start of the step that serves it.", "h", positive=True),
        Column("marginal_cost", "series", "Cost per unit deferred.", "$/MWh", 0.0, low=0),
    )),
    Schema("demand_side", "Existing and candidate means to lower a load for good.", (
        _NAME,
        Column("load", "text", "Whose demand it lowers, at most to zero.", refers_to="loads"),
        Column("kind", "text", "`response` and distributed `generation` run when they pay. "
               "`efficiency` always saves all it can.", default="response",
               choices=("response", "efficiency", "generation")),
        Column("capacity_mw", "number", "Existing capacity.", "MW", 0.0, low=0),
        *_EXPANSION, *_BUILDING, *_STANDING,
        Column("availability", "series", "Most reduction, as a share of capacity.", "", 1.0, low=0),
        Column("marginal_cost", "series", "Price of a reduction.", "$/MWh", 0.0),
        Column("max_hours", "number", "Most hours in a year in which it is called, however little.",
               "h", inf, low=0, may_be_infinite=True),
        Column("co2_t_per_mwh", "series", "Emissions per unit of reduction.", "t/MWh", 0.0),
        _CREDIT,
    )),
    Schema("generators", "Existing and candidate generators.", (
        _NAME, _BUS, _CARRIER,
        Column("capacity_mw", "number", "Existing capacity.", "MW", 0.0, low=0),
        *_EXPANSION, *_BUILDING, *_STANDING,
        Column("availability", "series", "Most output, as a share of capacity.", "", 1.0),
        Column("min_output", "series", "Least output, as a share of capacity.", "", 0.0),
        Column("marginal_cost", "series", "Cost per unit of output.", "$/MWh", 0.0),
        Column("quadratic_cost", "series", "Cost per squared output.", "$/MW²h", 0.0, low=0),
        _by_entry("production_tax_credit", "What the output of added capacity "
                  "[earns](costs.md#tax-credits).", "$/MWh", 0.0, low=0),
        _by_entry("tax_credit_years", "For how long after entry into service it earns that. Blank: "
                  "as long as it serves.", "years", nan, low=0, high=1000),
        Column("constant_cost", "number", "Cost of every hour until `retire_year`, whatever is "
               "built or run.", "$/h", 0.0),
        Column("co2_t_per_mwh", "series", "Emissions per unit of output.", "t/MWh", 0.0),
        Column("quadratic_co2", "series", "Emissions per squared output.", "t/MW²h", 0.0, low=0),
        Column("curtailment_co2", "series", "Emissions charged for available output that is not "
               "used.", "t/MWh", 0.0),
        Column("renewable", "flag", "Whether it counts towards a renewable share.", default=False),
        Column("injection", "number", "Power that reaches the bus per unit of output.", "", 1.0),
        Column("min_mvar", "number", "Least reactive output of the existing capacity, in AC flow. "
               "Blank: by `mvar_per_mw`.", "Mvar", nan, may_be_infinite=True),
        Column("max_mvar", "number", "Most reactive output of the existing capacity.", "Mvar", nan,
               may_be_infinite=True),
        Column("mvar_per_mw", "number", "Reactive range either way, for each MW that is added.", "",
               0.33, low=0),
        *_RAMPS, _SET_POWER, _CAN_FAIL, *_UNIT_OUTAGES,
        Column("corrective_ramp", "series", "In N-1-1, most change after the second outage, as a "
               "share of capacity. Blank: `ramp_up` and `ramp_down`.", "", nan, low=0),
        Column("phase_out", "number", "Share of the existing capacity that goes in each year after "
               "the first, until none is left. If committable, to the nearest unit. With "
               "`can_retire`, it is the least that the plan must have closed.", "1/year", 0.0,
               low=0, high=1),
        Column("upkeep_cost", "number", "Cost of keeping existing capacity, on the same footing as "
               "`capital_cost`.", "$/MW", 0.0, low=0),
        Column("can_retire", "flag", "Whether the plan may close existing capacity for good, in "
               "units of `unit_mw`, to save its upkeep.", default=False),
        _CREDIT, _RESERVE,
        Column("max_mean_output", "series", "Most output over each period, as a share of capacity: "
               "the energy of a hydro plant, for example.", "", nan, low=0),
        Column("committable", "flag", "Whether its units, of `unit_mw` or else of all its "
               "capacity with what is added, are switched on and off. `min_output`, "
               "`availability` and the ramps are then shares of those that are on. The columns "
               "below need this.", default=False),
        *COMMITMENT,
    )),
    Schema("mode_changes", "The changes that a plant may make from one step to the next. A plant "
           "with none listed may make any.", (
        Column("from_mode", "text", "A generator with a `plant`. Blank: off.", default=""),
        Column("to_mode", "text", "Another of the same plant. Blank: off.", default=""),
        Column("cost", "number", "On top of the modes' own start and stop costs.", "$", 0.0, low=0),
    ), key=("from_mode", "to_mode")),
    Schema("reserves", "Power that generators and storage keep ready. What one holds counts "
           "towards every requirement in its zone.", (
        _NAME,
        Column("direction", "text", "Whether output must be able to rise or to fall.", default="up",
               choices=("up", "down")),
        Column("zone", "text", "Only assets at buses of this `area`; `*` matches any text.",
               default="*"),
        Column("requirement_mw", "series", "The reserve that must be held.", "MW", low=0),
        Column("shortfall_cost", "number", "Price of holding less. Blank: it must be held.",
               "$/MWh", nan, low=0),
    )),
    Schema("cost_curves", "Points of convex piecewise-linear costs, which add to a generator's "
           "other costs. The end segments extend beyond the points.", (
        Column("generator", "text", "Whose curve this is.", refers_to="generators"),
        Column("output_mw", "number", "The generator's whole output, added capacity included. If "
               "it is committable, that of each unit that is on.", "MW"),
        Column("cost", "number", "Cost at that output.", "$/h"),
    ), key=("generator", "output_mw")),
    Schema("storage", "Existing and candidate storage.", (
        _NAME, _BUS, _CARRIER,
        Column("capacity_mw", "number", "Existing power.", "MW", 0.0, low=0),
        *_EXPANSION, *_BUILDING, *_STANDING,
        Column("duration_hours", "number", "Energy that comes with each MW, existing or added.",
               "h", 0.0, low=0),
        Column("energy_mwh", "number", "Existing energy beyond that.", "MWh", 0.0, low=0),
        Column("max_new_mwh", "number", "Most energy that may be added apart from power.",
               "MWh", 0.0, low=0, may_be_infinite=True),
        _by_entry("energy_capital_cost", "Cost of energy added apart from power.", "$/MWh", 0.0),
        *(replace(_in_mwh(c, "energy_"), meaning=f"The `{c.name}` of that energy.")
          for c in _OTHER_COSTS),
        Column("max_charge", "series", "Most power drawn, as a share of power.", "", 1.0, low=0),
        Column("max_discharge", "series", "Most power given, as a share of power.", "", 1.0, low=0),
        Column("charge_efficiency", "series", "Energy stored per unit drawn.", "", 1.0,
               low=0, high=1),
        Column("discharge_efficiency", "series", "Energy given per unit taken out.", "", 1.0,
               high=1, positive=True),
        Column("inflow_mw", "series", "Natural inflow, which may be spilled. Below 0, an outflow "
               "that must be met.", "MW", 0.0),
        Column("max_level", "series", "Highest level, as a share of its energy.", "", 1.0, low=0),
        Column("marginal_cost", "series", "Cost per unit discharged.", "$/MWh", 0.0),
        Column("quadratic_cost", "series", "Cost per squared discharge.", "$/MW²h", 0.0, low=0),
        _CREDIT, replace(_RESERVE, meaning="Most that it holds in reserve either way, as a share "
                         "of power. It must have the energy, or free space, for one step of that."),
        *_UNIT_OUTAGES,
        Column("spill_cost", "series", "Cost per unit spilled.", "$/MWh", 0.0),
        _SET_POWER,
        Column("set_charge_mw", "series", "Fixes the power drawn.", "MW", nan),
        Column("set_discharge_mw", "series", "Fixes the discharge.", "MW", nan),
        *_LEVELS,
        Column("initial_mwh", "number", "Level at the start of each period, if not cyclic. It "
               "suffers no standing loss in the first step.",
               "MWh", 0.0, low=0),
        Column("renewable", "flag", "Whether inflow that is not spilled counts as renewable "
               "generation, after the discharge loss.", default=False),
    )),
    Schema("stores", "Energy held at a bus, with no limit on power and no conversion loss.", (
        _NAME, _BUS, _CARRIER,
        Column("capacity_mwh", "number", "Existing capacity.", "MWh", 0.0, low=0),
        *map(_in_mwh, _EXPANSION), *_BUILDING, *_STANDING,
        Column("max_level", "series", "Highest level, as a share of capacity.", "", 1.0),
        Column("min_level", "series", "Lowest level, as a share of capacity.", "", 0.0),
        Column("marginal_cost", "series", "Cost per unit given; a unit taken earns it.",
               "$/MWh", 0.0),
        _SET_POWER, *_LEVELS,
        Column("initial_mwh", "number", "Level at the start of each period, as for `storage`.",
               "MWh", 0.0),
    )),
    Schema("lines", "Existing AC lines and transformers. Reinforcement raises the rating and "
           "leaves the reactance as it is.", (
        _NAME, *_ENDS, *_BRANCH, *_EXPANSION, *_BUILDING, *_STANDING,
        Column("transformer", "flag", "A label, for exports.", default=False),
        Column("out_in", "text", "The scenario throughout which it is out of service; `*` matches "
               "any text.", default=""),
    )),
    Schema("circuits", "Candidate AC circuits, each built or not, with its own reactance.", (
        _NAME, *_ENDS, *_BRANCH,
        _by_entry("cost", "Cost of building it, on the same footing as `capital_cost`. It is "
                  "required, unless there is an `overnight_cost`.", "$", nan),
        *(replace(c, unit="$") for c in _OTHER_COSTS), *_FINANCE, *_BUILDING,
        Column("choice", "text", "Of the circuits with the same label, at most one is in service.",
               default=""),
        Column("length_km", "number", "For results.", "km", nan, low=0),
    )),
    Schema("corridors", "Candidate circuits whose routes are to be found on the `routing` rasters, "
           "between their buses' positions. Each route becomes one of the `circuits`.", (
        _NAME, *_ENDS,
        Column("routes", "integer", "How many alternatives to look for.", "", 1, low=1, high=20),
        _by_entry("cost_per_km", "Cost on terrain whose factors are all 1. It is required, unless "
                  "there is an `overnight_cost_per_km`.", "$/km", nan, positive=True),
        _by_entry("cost", "What does not depend on the route, such as substation bays.", "$", 0.0),
        _by_entry("overnight_cost_per_km", "What it costs to build on such terrain, in place of a "
                  "yearly cost.", "$/km", nan, positive=True),
        _by_entry("overnight_cost", "What it costs to build apart from the route.", "$", 0.0,
                  low=0),
        replace(_OTHER_COSTS[1], unit="$"), *_FINANCE,
        Column("reactance_pu_per_km", "number", "On `model.base_mva`.", "p.u./km", positive=True),
        Column("resistance_pu_per_km", "number", "In AC flow.", "p.u./km", 0.0, low=0),
        Column("charging_pu_per_km", "number", "In AC flow.", "p.u./km", 0.0, low=0),
        *(c for c in _BRANCH if c.name in ("rating_mw", "max_loading", "can_fail", "switchable")),
        *_OUTAGES,
        *_BUILDING,
    )),
    Schema("waypoints", "The routes of circuits, for routes.geojson.", (
        Column("circuit", "text", "Whose route it is.", refers_to="circuits"),
        Column("number", "integer", "Waypoints are joined in this order."),
        Column("longitude", "number", "In WGS 84.", "degrees", low=-360, high=360),
        Column("latitude", "number", "In WGS 84.", "degrees", low=-90, high=90),
    ), key=("circuit", "number")),
    Schema("links", "Controllable flows, such as HVDC.", (
        _NAME, *_ENDS, _CARRIER,
        Column("capacity_mw", "number", "Existing capacity, at `from_bus`.", "MW", 0.0, low=0),
        *_EXPANSION, *_BUILDING, *_STANDING,
        Column("max_flow", "series", "Most flow, as a share of capacity.", "", 1.0),
        Column("min_flow", "series", "Least flow, as a share of capacity; -1 for a two-way link.",
               "", 0.0),
        Column("efficiency", "series", "Power delivered per unit of flow. Give a lossy two-way "
               "link as two rows.", "", 1.0),
        Column("marginal_cost", "series", "Cost per unit of flow.", "$/MWh", 0.0),
        Column("quadratic_cost", "series", "Cost per squared flow.", "$/MW²h", 0.0, low=0),
        *_RAMPS, replace(_SET_POWER, meaning="Fixes the flow."), *_DELAY, *_UNIT_OUTAGES,
    )),
    Schema("link_outputs", "Further buses that a link delivers to, or draws from.", (
        Column("link", "text", "The link.", refers_to="links"),
        _BUS,
        Column("efficiency", "series", "Power delivered here per unit of flow.", "", 1.0),
        *_DELAY,
    ), key=("link", "bus")),
    Schema("large_loads", "Loads that the plan must site, such as data centres.", (
        _NAME, _CARRIER,
        Column("unit_mw", "number", "Size of one unit.", "MW", positive=True),
        Column("units", "series", "How many units must be placed. It may differ between scenarios "
               "that are told apart by the time when the load is sited.", low=0),
        Column("utilisation", "series", "Demand, as a share of size.", "", 1.0, low=0),
        Column("co2_t_per_mwh", "number", "Emissions per unit served; below 0 for capture.",
               "t/MWh", 0.0),
        Column("first_year", "integer", "The load exists from this year on.", "", nan),
        Column("construction_years", "number", "How long before that its sites are chosen.",
               "years", 0.0, low=0),
    )),
    Schema("sites", "Where large loads may go.", (
        Column("load", "text", "The large load.", refers_to="large_loads"),
        _BUS,
        Column("max_units", "integer", "Most units here.", "", inf, low=0, may_be_infinite=True),
        _by_entry("unit_cost", "Cost of placing one unit here.", "$", 0.0),
    ), key=("load", "bus")),
    Schema("tranches", "Slices of a large load. A load with none is firm.", (
        Column("load", "text", "The large load.", refers_to="large_loads"),
        Column("name", "text", "Unique within the load."),
        Column("share", "number", "Share of the load; a load's shares sum to 1.",
               high=1, positive=True),
        Column("min_service", "number", "Floor on expected energy served, over expected energy "
               "wanted. 1 is firm.", low=0, high=1),
        Column("unserved_cost", "number", "Cost per unit not served.", "$/MWh", 0.0, low=0),
    ), key=("load", "name")),
    Schema("shiftable_loads", "Loads that can move between their chosen sites within a step, such "
           "as computing or charging.", (
        _NAME,
        Column("max_sites", "integer", "Most sites that may be chosen.", "", inf, low=0,
               may_be_infinite=True),
        Column("budget", "number", "Most that the chosen sites may cost.", "$", inf, low=0,
               may_be_infinite=True),
    )),
    Schema("shift_sites", "Where a shiftable load may move, in the order of `mcts`'s tree.", (
        Column("load", "text", "The shiftable load.", refers_to="shiftable_loads"),
        _BUS,
        Column("demand_mw", "series", "Its load here, chosen or not, on top of `loads`. A chosen "
               "site may give up all of it.", "MW", 0.0, low=0),
        Column("headroom_mw", "series", "Most further load that it may take, if chosen.", "MW", 0.0,
               low=0),
        Column("cost", "number", "Cost of choosing it, on the same footing as `capital_cost`.",
               "$", 0.0, low=0),
        Column("quadratic_cost", "series", "Cost per squared shift.", "$/MW²h", 0.0, low=0),
        Column("co2_t_per_mwh", "series", "Emissions per unit taken, and saved per unit given up, "
               "apart from generation.", "t/MWh", 0.0),
        Column("quadratic_co2", "series", "Emissions per squared shift.", "t/MW²h", 0.0, low=0),
    ), key=("load", "bus")),
    Schema("policies", "Limits and prices on the whole system or on a zone, in each year.", (
        _NAME,
        Column("kind", "text", "What the value is.",
               choices=("co2_cap", "co2_price", "renewable_share", "load_share", "hourly_matching",
                        "reserve_margin", "budget", "max_unserved_mwh", "max_lole_days")),
        Column("value", "series", "A cap in t; a price in $/t; the least eligible share of all "
               "generation; of served load, net of losses; or of served load, matched step by "
               "step; the least share by which credited capacity exceeds peak firm demand; "
               "the most `capital_cost` of all that enters service in a year, in $; or the most "
               "expected MWh or days of [lost load](adequacy.md#targets). It may vary by year and "
               "scenario, and a price by step too."),
        Column("scope", "text", "Whether a cap or share holds in each scenario or on average.",
               default="scenario", choices=("scenario", "expectation")),
        Column("zone", "text", "A cap, share, margin or reliability target is only for the buses "
               "of this `area`; `*` matches any text.", default="*"),
        Column("eligible", "text", "The resources that count towards a share, as conditions like "
               "those of `limit_terms.where`. Blank: the `renewable` ones in the zone.",
               default=""),
        Column("loads", "text", "The loads in the zone that `load_share` or `hourly_matching` is "
               "for, as conditions. Blank: all.", default=""),
        Column("losses", "text", "The storage, stores and links whose losses `load_share` deducts, "
               "as conditions. Blank: all that eligible energy can reach.", default=""),
        Column("penalty", "series", "The compliance payment for each t or MWh by which a cap or "
               "share is missed. Blank: it must be met.", "$/t or $/MWh", nan, positive=True),
    )),
    Schema("limits", "Linear constraints of your own: bounds on sums of `limit_terms`.", (
        _NAME,
        Column("at_least", "series", "The sum's floor. It may vary by scenario, and from one step, "
               "period or year to the next, as `per` says.", "", nan),
        Column("at_most", "series", "The sum's ceiling.", "", nan),
        Column("per", "text", "Whether it holds in each step, period or year, or for the sum over "
               "all years, each counted by its length.", default="year",
               choices=("step", "period", "year", "horizon")),
        Column("is_policy", "flag", "Whether `evaluate` misses it rather than shed load, as it "
               "does a CO2 cap. Otherwise it is physical, and always holds.", default=False),
        Column("scope", "text", "Whether it holds in each scenario or on average.",
               default="scenario", choices=("scenario", "expectation")),
        Column("penalty", "series", "The price of missing it by one unit; per step, for each hour. "
               "Blank: it must be met.", "$", nan, positive=True),
        Column("unit", "text", "The sum's unit, as its shadow price is to be labelled. Blank: that "
               "of the quantities, unless a factor may have changed it.", default=""),
    )),
    Schema("limit_terms", "The terms of those sums. Each is a factor times a quantity, summed over "
           "the assets that it chooses.", (
        Column("limit", "text", "The limit.", refers_to="limits"),
        Column("quantity", "text", "[What is summed](constraints.md#quantities).",
               choices=("output", "generation", "charge", "discharge", "spill", "flow", "losses",
                        "demand", "served", "lost_load", "level", "drawdown", "emissions",
                        "operating_cost", "capacity", "new_capacity", "built", "build_rate",
                        "installed", "energy_capacity", "new_energy_capacity", "investment_cost")),
        Column("table", "text", "The assets' table. Blank: all that have the quantity, unless it "
               "is an output, a flow or a capacity.", default="",
               choices=("generators", "storage", "stores", "lines", "circuits", "links", "loads",
                        "large_loads", "shiftable_loads", "deferrable_loads", "demand_side")),
        Column("name", "text", "An asset, or a pattern in which `*` matches any text.",
               default="*"),
        Column("factor", "series", "Multiplies the quantity.", "", 1.0),
        Column("where", "text", "Only the assets that meet these [conditions](constraints.md#"
               "choosing-assets), such as `carrier=wind & area=north`.", default=""),
    ), key=("limit", "quantity", "table", "name")),
    Schema("decisions", "Investments that are [already decided](foresight.md#fixing-decisions), as "
           "rows of `plan.csv`. The plan chooses all the others.", (
        Column("kind", "text", "What is built, placed, chosen or closed.",
               choices=("generator", "storage", "storage_energy", "store", "line", "circuit",
                        "link", "deferrable_load", "demand_side", "large_load", "shift_site",
                        "retirement")),
        Column("name", "text", "The candidate, or the load that is sited."),
        Column("bus", "text", "The site of a `large_load` or `shift_site`. For other kinds it is "
               "only a label.", default=""),
        Column("year", "integer", "The year of entry into service, if the study has years.", "",
               nan),
        Column("built", "number", "Exactly this much enters service, in the unit of `plan.csv`."),
        Column("scenario", "text", "It holds in this scenario, and so in those that are not told "
               "apart from it when the building starts. Blank: in all.", default=""),
    ), key=("kind", "name", "bus", "year", "scenario")),
    Schema("contingencies", "Lines and circuits whose loss, one at a time, every dispatch must "
           "survive unchanged.", (
        Column("branch", "text", "A name, or a pattern in which `*` matches any text. A pattern "
               "leaves out branches that are the only way to some bus."),
        Column("overload", "number", "After its loss, limits are this many times the usual ones.",
               "", 1.0, low=1),
    ), key=("branch",)),
    Schema("uncertainty_sets", "Budgets on how much may deviate at once. With any, the plan is for "
           "the worst case.", (
        _NAME,
        Column("budget", "series", "How many assets may deviate in full. An asset that goes half "
               "the way counts for half.", low=0),
        Column("per", "text", "Whether each step has this budget, or each period, each year or "
               "the whole horizon has it for the sum over its steps.", default="step",
               choices=("step", "period", "year", "horizon")),
    )),
    Schema("deviations", "What may deviate.", (
        Column("set", "text", "Whose budget it uses.", refers_to="uncertainty_sets"),
        Column("quantity", "text", "A load's `demand`, a generator's `availability` or "
               "`min_output`, or a deferrable load's `flexibility`.",
               choices=("demand", "availability", "min_output", "flexibility")),
        Column("asset", "text", "A name, or a pattern with `*`.", default="*"),
        Column("zone", "text", "Only assets at buses of this `area`.", default="*"),
        Column("carrier", "text", "Only generators of this carrier.", default="*"),
        Column("up", "series", "Most rise, as a share of the value.", "", 0.0, low=0),
        Column("down", "series", "Most fall, as a share of the value.", "", 0.0, low=0, high=1),
        Column("together", "flag", "Whether the assets that it selects move as one, and count as "
               "one in the budget. Otherwise each deviates on its own.", default=False),
    ), key=("set", "quantity", "asset", "zone", "carrier")),
)
# fmt: on

TABLES = {table.name: table for table in _TABLES}


@dataclass(frozen=True)
class Expandable:
    """A table of expandable assets: its `kind` in plan.csv, `existing` column and unit."""

    kind: str
    existing: str
    unit: str = "MW"

    def column(self, stem: str) -> str:
        """Return the name of a column in this table's unit, such as `max_new_mwh` for `max_new`."""
        return f"{stem}_{self.unit.lower()}"


EXPANDABLE = {
    "generators": Expandable("generator", "capacity_mw"),
    "storage": Expandable("storage", "capacity_mw"),
    "stores": Expandable("store", "capacity_mwh", "MWh"),
    "lines": Expandable("line", "rating_mw"),
    "links": Expandable("link", "capacity_mw"),
    "deferrable_loads": Expandable("deferrable_load", "capacity_mw"),
    "demand_side": Expandable("demand_side", "capacity_mw"),
}
