"""Seeded random PyPSA networks that draw on every input attribute of PyPSA's schema."""

from functools import partial

import numpy as np
import pandas as pd
import pypsa

PERIODS = [2030, 2035, 2045]
# These attributes are drawn this seldom, since each of them makes us refuse the whole network.
RARELY = 0.004


class Draw:
    """One network's dice. `drawn` collects each component and attribute that was given a value."""

    def __init__(self, seed):
        self.rng, self.n, self.drawn = np.random.default_rng([21, seed]), pypsa.Network(), set()
        self.dated, self.stochastic = self.chance(0.3), self.chance(0.25)
        # HiGHS, which is PyPSA's solver here, takes no squares together with whole numbers.
        self.whole = self.chance(0.45)
        self.quadratic = not self.whole and self.chance(0.15)
        self.gapped = self.chance(0.2)
        self.steps = 3 * len(PERIODS) if self.dated else 5

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def series(self, low, high, gaps=True):
        if self.chance(0.5):
            return self.between(low, high)
        values = self.rng.uniform(low, high, self.steps).round(3)
        if gaps and self.gapped and self.chance(0.12):
            values[self.rng.integers(self.steps)] = np.nan
        return values

    def once(self, value):
        return np.where(np.arange(self.steps) == self.rng.integers(self.steps), value, np.nan)

    def sometimes(self, probability, **attributes):
        return attributes if self.chance(probability) else {}

    def each(self, probability, **attributes):
        return {name: value for name, value in attributes.items() if self.chance(probability)}

    def add(self, component, name, **attributes):
        self.drawn |= {(component, attribute) for attribute in ("name", *attributes)}
        self.n.add(component, name, **attributes)

    def sized(self, nominal, existing, endless=True):
        own = {nominal: existing}
        if self.chance(0.45):
            limits = self.each(0.3, min=self.between(-1, existing + 9), max=existing + 60)
            limits |= self.sometimes(0.3 * self.whole, mod=17) or self.each(0.08, set=existing + 9)
            own |= {f"{nominal}_{k}": v for k, v in {"extendable": True, **limits}.items()}
            rate = self.pick(0.0, 0.07)
            cost = self.sometimes(0.15, overnight_cost=5e5, discount_rate=rate, lifetime=30)
            own |= (cost or {"capital_cost": self.between(10, 120)}) | self.each(0.2, fom_cost=4)
        else:
            own |= self.each(0.05 * endless, **{nominal: np.inf}) | self.each(0.1, capital_cost=5)
            own |= self.each(0.03 * endless, **{nominal: 0.0})
        built, life = self.pick(2020, 2030, 2033, 2045), self.pick(12.0, 15.0, np.inf)
        dates = self.sometimes(0.3 if self.dated else 0.03, build_year=built, lifetime=life)
        return own | dates | self.each(0.03, active=False)

    def dispatched(self, low, high):
        own = {"marginal_cost": self.series(low, high)}
        return own | self.sometimes(
            0.5 * self.quadratic, marginal_cost_quadratic=self.series(0.01, 0.1)
        )

    def controlled(self, size):
        """What generators, links and processes have in common."""
        own = self.sized("p_nom", size) | self.each(0.3, p_max_pu=self.series(0.6, 1))
        own |= self.each(
            0.15, ramp_limit_up=self.series(0.2, 0.6), ramp_limit_down=self.series(0.2, 0.6)
        )
        own |= self.each(0.06, ramp_limit_start_up=0.8, ramp_limit_shut_down=0.7, type="a label")
        own |= self.each(0.1, maintenance_duration=1.0, maintenance_pu=0.5, maintenance_events=1)
        own |= self.sometimes(RARELY * self.whole, maintainable=True, maintenance_duration=1.0)
        committable = self.whole and self.chance(0.35)
        own |= self.each(
            0.4 if committable else 0.02,
            start_up_cost=self.series(0, 600),
            shut_down_cost=self.series(0, 200),
            stand_by_cost=self.series(0, 150),
        )
        times = ("min_up_time", "min_down_time", "up_time_before", "down_time_before")
        own |= self.each(0.35 if committable else 0.02, **{t: self.pick(0, 1, 2, 3) for t in times})
        own |= self.each(0.3 if committable else 0.02, p_init=size / 2)
        if not committable:
            return (
                own
                | self.each(0.1, p_min_pu=self.series(0, 0.1))
                | self.each(0.05, p_set=self.once(size / 9))
            )
        own |= {"committable": True, "p_min_pu": self.series(0.2, 0.5)}
        own["p_nom"] = min(own["p_nom"], size)
        if "p_nom_extendable" in own:  # PyPSA's own guess would go by the lost load's 10⁹
            own["p_nom_max"] = size + 60
        else:
            own |= self.each(0.2 * bool(own["p_nom"]), p_nom_mod=size / self.pick(1, 2))
        return own | self.sometimes(0.95 * ("p_nom_mod" in own), min_down_time=0)

    def held(self):
        own = self.each(0.4, standing_loss=self.series(0, 0.05))
        own |= self.each(0.2, marginal_cost_storage=self.series(0, 1), q_set=1.0, type="a label")
        return own | self.each(RARELY, sign=0.5)

    def ends(self, cyclic, initial):
        flags = (cyclic, f"{cyclic}_per_period", f"{initial}_per_period")
        return {flag: self.chance(0.3) for flag in flags} | self.each(0.6, **{initial: 4.0})

    def delayed(self, *suffixes):
        own = {}
        for suffix in suffixes:
            delay = {
                f"delay{suffix}": self.pick(1, 2, 4),
                f"cyclic_delay{suffix}": self.chance(0.5),
            }
            own |= self.sometimes(RARELY if suffix == "0" else 0.12, **delay)
        return own


def random_network(seed):
    """The dice of a small network, which is their attribute `n`."""
    draw = Draw(seed)
    for part in (_time, _buses, _branches, _links, _generators, _storage, _constraints, _scenarios):
        part(draw)
    return draw


def _time(draw):
    n, count = draw.n, draw.steps // (len(PERIODS) if draw.dated else 1)
    n.set_snapshots(draw.pick(pd.date_range("2030-01-31", periods=count, freq="12h"), range(count)))
    for weighting in ("objective", "stores", "generators") * draw.chance(0.7):
        n.snapshot_weightings[weighting] = draw.rng.choice([0.5, 1, 2, 3], count)
    if draw.dated:
        n.investment_periods = PERIODS
        n.investment_period_weightings["objective"] = draw.rng.uniform(0.5, 5, 3).round(2)
        n.investment_period_weightings["years"] = draw.pick([1, 1, 1], [5, 10, 2.5])


def _buses(draw):
    growth = draw.each(0.4, max_growth=25.0, max_relative_growth=draw.between(-1, 1))
    draw.add("Carrier", "wind", color="blue", nice_name="Wind, onshore", **growth)
    draw.add("Carrier", "gas", co2_emissions=0.2, SO2=0.5)
    draw.add("Carrier", "heat", co2_emissions=draw.pick(0, 0.1), SO2=0.0)
    for bus, kv in zip("abcd", (220, 380, 220, 110), strict=True):
        own = draw.each(
            0.2,
            type="a label",
            x=8.5,
            y=50.1,
            unit="MW",
            location="a",
            v_mag_pu_min=0.9,
            v_mag_pu_max=1.1,
            v_mag_pu_set=draw.series(0.98, 1.02),
        )
        if not draw.stochastic:
            limits = {"nom_max_gas": 70.0, "nom_min_gas": 45.0, "nom_max_wind": 35.0}
            own |= draw.each(0.06, **limits, **({"nom_max_gas_2035": 60.0} if draw.dated else {}))
        draw.add("Bus", bus, v_nom=kv, carrier=draw.pick(*["AC"] * 12, "DC", "MV"), **own)
        demand = draw.each(
            0.1, carrier="homes", type="a label", q_set=draw.series(0, 5), active=False
        )
        draw.add("Load", bus, bus=bus, p_set=draw.series(15, 60), **demand)
    draw.add("Bus", "h", carrier="heat")
    draw.add("Load", "h", bus="h", p_set=draw.series(2, 12), sign=draw.pick(-1, -1, 1, -0.5))
    if draw.chance(0.2):
        draw.add(
            "ShuntImpedance", "coil", bus="a", g=1e-5, b=1e-4, sign=-1.0, active=draw.chance(0.8)
        )


def _branches(draw):
    draw.add(
        "LineType",
        "rope",
        f_nom=60.0,
        r_per_length=0.05,
        x_per_length=0.3,
        c_per_length=9.0,
        i_nom=1.0,
        mounting="ol",
        cross_section=240.0,
        references="none",
    )
    draw.add(
        "TransformerType",
        "box",
        f_nom=50.0,
        s_nom=45.0,
        v_nom_0=220.0,
        v_nom_1=110.0,
        vsc=11.0,
        vscr=0.3,
        pfe=20.0,
        i0=0.05,
        phase_shift=0.1,
        tap_side=0,
        tap_neutral=1,
        tap_min=-3,
        tap_max=3,
        tap_step=1.5,
        references="none",
    )
    passive = partial(draw.each, 0.12, g=1e-6, b=1e-5, v_ang_min=-9.0)
    for name in ("ab", "bc", "ca", *["cc"] * draw.chance(0.04)):
        kind = draw.sometimes(0.3, type=draw.pick("rope", "Al/St 240/40 2-bundle 220.0"))
        own = draw.sized("s_nom", draw.between(15, 50)) | kind | passive()
        own |= draw.each(
            0.2,
            s_max_pu=draw.series(0.6, 1),
            carrier=draw.pick("AC", "DC"),
            terrain_factor=1.2,
            num_parallel=draw.pick(2, 2, 0.5, 0),
            v_ang_max=draw.between(0.3, 1),
        )
        draw.add(
            "Line",
            name,
            bus0=name[0],
            bus1=name[1],
            x=draw.between(10, 50),
            r=draw.between(1, 9),
            length=draw.between(20, 200),
            **own,
        )
    for name, start in (("ab", "a"), ("cd", "c")):
        own = draw.sized("s_nom", 40, endless=False) | passive()
        own |= draw.sometimes(0.3, type=draw.pick("box", "160 MVA 380/110 kV"), s_nom_max=np.inf)
        own |= draw.each(
            0.2,
            model="pi",
            tap_ratio=draw.between(0.9, 1.1),
            tap_side=1,
            tap_position=2,
            phase_shift=draw.between(-0.3, 0.3),
            num_parallel=2,
            v_ang_max=3.0,
            s_max_pu=draw.series(0.6, 1),
        )
        own |= draw.sometimes(RARELY, phase_shift_min=-1.0, phase_shift_max=1.0)
        draw.add(
            "Transformer", name, bus0=start, bus1="d", x=draw.between(0.02, 0.1), r=0.01, **own
        )


def _links(draw):
    def common(size):
        own = draw.each(0.3, length=80.0, terrain_factor=1.1, carrier=draw.pick("DC", "gas"))
        return own | draw.controlled(size) | draw.dispatched(0, 3)

    own = common(30) | draw.delayed("") | draw.each(0.5, efficiency=draw.series(0.85, 1))
    own |= draw.sometimes(0.5 * ("committable" not in own), p_min_pu=draw.series(-1, -0.5))
    draw.add("Link", "cable", bus0="a", bus1=draw.pick(*"cccd", "a"), **own)
    own = (
        common(20)
        | draw.delayed("", "2")
        | draw.sometimes(0.3, bus3=draw.pick("a", "b"), efficiency3=-0.1)
    )
    draw.add(
        "Link",
        "chp",
        bus0="b",
        bus1="d",
        bus2="h",
        efficiency=0.5,
        efficiency2=draw.series(0.2, 0.4),
        **own,
    )
    if draw.chance(0.3):
        own = common(10) | draw.delayed("0", "1") | draw.each(0.5, rate0=draw.series(-1.5, -0.4))
        own |= draw.sometimes(0.3, bus2="a", rate2=0.1)
        draw.add(
            "Process", draw.pick("pump", "chp"), bus0="c", bus1="h", rate1=draw.series(1, 3), **own
        )


def _generators(draw):
    for bus in "abcdh":
        draw.add(
            "Generator",
            f"{bus} shed",
            bus=bus,
            p_nom=draw.pick(5e5, 1e9, np.inf),
            sign=1e-3,
            marginal_cost=0.9,
        )
        draw.add("Generator", f"{bus} dump", bus=bus, p_nom=500, sign=-1, marginal_cost=200)
    for bus in "abd":
        own = draw.controlled(40) | draw.dispatched(20, 60)
        own |= draw.each(0.12, e_sum_max=150.0, e_sum_min=20.0, control="PV", weight=2.0, q_set=1.0)
        draw.add(
            "Generator",
            f"{bus} gas",
            bus=bus,
            carrier="gas",
            efficiency=draw.series(0.3, 0.6),
            **own,
        )
    own = draw.sized("p_nom", 30)
    draw.add("Generator", "wind", bus="c", carrier="wind", p_max_pu=draw.series(0, 1), **own)
    if draw.whole and draw.chance(0.3):
        own = draw.each(
            0.4, start_up_cost=90.0, min_up_time=2, ramp_limit_up=0.6, ramp_limit_down=0.7
        )
        draw.add(
            "Generator",
            "smelter",
            bus="b",
            committable=True,
            p_nom=20,
            p_min_pu=-1.0,
            p_max_pu=draw.pick(-0.4, 0.0),
            marginal_cost=draw.series(20, 90),
            **own,
        )


def _storage(draw):
    fixed = draw.pick("p_set", "p_store_set", "p_dispatch_set", "state_of_charge_set")
    own = draw.sized("p_nom", 10) | draw.held() | draw.dispatched(0, 2)
    own |= draw.ends("cyclic_state_of_charge", "state_of_charge_initial")
    own |= draw.each(
        0.4,
        inflow=draw.series(-0.4, 6),
        spill_cost=draw.series(0, 3),
        control="PQ",
        efficiency_store=draw.series(0.8, 1),
        carrier=draw.pick("gas", "water"),
        efficiency_dispatch=draw.series(0.8, 1, gaps=draw.chance(0.1)),
        p_min_pu=draw.series(-1, -0.5),
        p_max_pu=draw.series(0.5, 1),
    )
    own |= draw.each(0.2, **{fixed: draw.once(1.0)})
    hours = draw.pick(*[draw.between(1, 4)] * 10, 0.0, 2.0 if "p_nom_extendable" in own else np.inf)
    draw.add("StorageUnit", "dam", bus="b", max_hours=hours, **own)
    own = draw.sized("e_nom", 25) | draw.held() | draw.ends("e_cyclic", "e_initial")
    own |= draw.each(
        0.3,
        e_min_pu=draw.series(-0.2, 0),
        e_max_pu=draw.series(0.7, 1),
        carrier="gas",
        marginal_cost=draw.series(0, 2),
    )
    own |= draw.each(0.1, e_set=draw.once(3.0), p_set=draw.once(-1.0))
    own |= draw.each(0.05 * draw.quadratic, marginal_cost_quadratic=0.1)
    draw.add("Store", "tank", bus="h", **own)


def _constraints(draw):
    scale = draw.n.investment_period_weightings.years.sum() if draw.dated else 1
    for number, (kind, carrier, constant) in enumerate(
        (
            ("primary_energy", "co2_emissions", 130 * scale),
            ("primary_energy", "SO2", 300 * scale),
            ("operational_limit", "gas", 250 * scale),
            ("tech_capacity_expansion_limit", draw.pick("gas", "wind", "heat"), 70),
            ("transmission_volume_expansion_limit", "AC, DC", 9000),
            ("transmission_expansion_cost_limit", "AC", 7000),
        )
    ):
        by_technology = kind.startswith("tech")
        if draw.chance(0.25) and not (by_technology and draw.stochastic):
            # With several kinds of component, PyPSA may count those of other buses too.
            at_a_bus = by_technology and carrier == "gas" and _only_generators(draw.n, carrier)
            own = draw.each(0.3 * draw.dated, investment_period=2035)
            own |= draw.each(0.5 * at_a_bus, bus="a")
            draw.add(
                "GlobalConstraint",
                f"limit {number}",
                type=kind,
                carrier_attribute=carrier,
                sense=draw.pick(*["<="] * 8, ">=", "=="),
                constant=constant,
                **own,
            )


def _only_generators(n, carrier):
    others = n.stores, n.storage_units, n.links, n.processes
    return not any((table.carrier == carrier).any() for table in others)


def _scenarios(draw):
    if not draw.stochastic:
        return
    n = draw.n
    n.set_scenarios({"dear": 0.3, "cheap": 0.7})
    for component, attribute in (
        *((kind, "capital_cost") for kind in ("Generator", "Store")),
        *((kind, "p_nom") for kind in ("Generator", "Generator", "Link", "StorageUnit")),
        ("Store", "e_nom"),
        ("Line", "s_nom"),
        ("Generator", "marginal_cost"),
        ("Load", "p_set"),
        ("StorageUnit", "max_hours"),
        ("Generator", "overnight_cost"),
        ("Link", "p_nom_max"),
        ("GlobalConstraint", "constant"),
        ("Generator", "ramp_limit_up"),
    ):
        static = n.c[component].static
        if len(static) and draw.chance(0.25):
            static.loc[("dear", draw.pick(*n.c[component].names)), attribute] *= draw.pick(0.5, 2)
    if draw.chance(0.2):
        n.generators.loc[("dear", "a gas"), "e_sum_max"] = 60
    if ("dear", "wind") in n.generators_t.p_max_pu and draw.chance(0.2):
        n.generators_t.p_max_pu["dear", "wind"] = 1.0
