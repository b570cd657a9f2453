"""What an investment costs, and how much may be built, by scenario and year of entry."""

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.case.schema import EXPANDABLE, TABLES
from hpc_cep.case.years import RETIREMENT, TABLE_OF, service, years

HOURS_IN_A_YEAR = 8760
_ROUNDING = 1e-9
COST_COLUMNS = {own.kind: ("capital_cost", "") for own in EXPANDABLE.values()} | {
    "storage_energy": ("energy_capital_cost", "energy_"),
    "circuit": ("cost", ""),
}
"""By kind of investment, the column of its annuity, and the prefix of its other cost columns."""


def yearly_cost(case: Case, kind: str) -> Floats:
    """Return the undiscounted yearly cost of one MW, MWh, circuit or site of a kind of investment.

    It is by scenario, row and year of entry: (1 − investment_tax_credit) · annuity + fom_cost,
    where the annuity is given or follows from an overnight cost. A retirement saves its upkeep.
    """
    return case.derived(_yearly_costs)[kind]


def first_yearly_cost(case: Case, kind: str) -> Floats:
    """Return each row's expected `yearly_cost` if it enters service as early as it may."""
    first = service(case, kind).any(axis=2).argmax(axis=1)
    cost = yearly_cost(case, kind)[:, np.arange(len(first)), first]
    return np.asarray(cost[0] + case.column("scenarios", "probability") @ (cost - cost[0]))


def _yearly_costs(case: Case) -> dict[str, Floats]:
    return {kind: _yearly_cost(case, kind) for kind in TABLE_OF}


def _yearly_cost(case: Case, kind: str) -> Floats:
    table = TABLE_OF[kind]
    if kind == RETIREMENT:
        return -at_entry(case, table, "upkeep_cost")
    if kind == "large_load":
        unit_mw = case.column("large_loads", "unit_mw")[case.positions(table, "load")]
        return at_entry(case, table, "unit_cost") / unit_mw[:, None]
    if kind not in COST_COLUMNS:
        return at_entry(case, table, "cost")
    column, prefix = COST_COLUMNS[kind]
    annuity = np.nan_to_num(at_entry(case, table, column))
    if (overnight := at_entry(case, table, f"{prefix}overnight_cost")).any():
        annuity += overnight * _recovery_factor(case, table) * share_of_a_year(case)
    credit = tax_credit(case, table, "investment_tax_credit")
    return (1 - credit) * annuity + at_entry(case, table, f"{prefix}fom_cost")


def most_built(case: Case, kind: str) -> Floats:
    """Return the most that its build rate lets enter service, by scenario, row and year."""
    table, length = TABLE_OF[kind], case.derived(years).length
    if table not in EXPANDABLE or EXPANDABLE[table].kind != kind:
        return np.full((case.count("scenarios"), case.count(table), len(length)), np.inf)
    rate = at_entry(case, table, build_rate_column(table))
    return np.where(np.isnan(rate), np.inf, rate) * length


def most_in_units(case: Case, table: str) -> Floats:
    """Return what the build rates allow, rounded down to whole units where a row has them."""
    own = EXPANDABLE[table]
    most, unit = most_built(case, own.kind), case.column(table, own.column("unit"))[:, None]
    size = np.where(unit > 0, unit, 1.0)
    return np.where(unit > 0, np.floor(most / size + _ROUNDING) * size, most)


def build_rate_column(table: str) -> str:
    return f"{EXPANDABLE[table].column('max_new')}_per_year"


def tax_credit(case: Case, table: str, column: str) -> Floats:
    """Return a credit by scenario, row and year of entry, with zero after its last year."""
    return np.where(credits_have_ended(case, table), 0.0, at_entry(case, table, column))


def credits_have_ended(case: Case, table: str) -> Flags:
    """Flag, by scenario, row and year of entry, what comes too late for a tax credit."""
    return np.asarray(case.derived(years).number > at_entry(case, table, "tax_credit_last_year"))


def at_entry(case: Case, table: str, column: str) -> Floats:
    """Return a column that is constant within each year, by scenario, row and year. Read-only."""
    firsts = [steps.start for steps in case.derived(years).steps]
    shape = case.count("scenarios"), case.count(table), len(firsts)
    if not case.has_formulas(table, column):
        return np.broadcast_to(case.column(table, column).astype(float)[:, None], shape)
    return np.array([case.series(table, column, s, np.array(firsts)).T for s in range(shape[0])])


def has_overnight_cost(case: Case, table: str) -> Flags:
    """Flag the rows of any table that have an overnight cost, of power or of energy."""
    columns = (name for name in TABLES[table].by_name if name.endswith("overnight_cost"))
    given = (case.is_given(table, column) for column in columns)
    return np.any([np.zeros(case.count(table), bool), *given], axis=0)


def share_of_a_year(case: Case) -> float:
    """Return the time that a modelled year's steps stand for on average, in years of 8,760 h."""
    hours = case.column("steps", "weight_hours").sum() / len(case.derived(years))
    return float(hours / HOURS_IN_A_YEAR)


def _recovery_factor(case: Case, table: str) -> Floats:
    """Return the capital recovery factor r / (1 − (1 + r)⁻ⁿ), by scenario, row and year of entry.

    It is 1 / n at a rate of zero.
    """
    rate = np.nan_to_num(at_entry(case, table, "discount_rate"), nan=case.settings.discount_rate)
    life = case.column(table, "lifetime_years")[:, None]
    with np.errstate(invalid="ignore"):
        return np.where(rate == 0, 1 / life, -rate / np.expm1(-life * np.log1p(rate)))
