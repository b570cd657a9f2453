"""The user's own limits on sums of energy or of capacity."""

from collections.abc import Iterator

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.sums import Side, sides
from hpc_cep.case.years import years
from hpc_cep.model.feature import Account, BlockData, Feature, Links, capacity
from hpc_cep.model.layout import Limit


class Limits(Feature):
    def limits(self, case: Case) -> Iterator[Limit]:
        factor, own = case.extremes("limit_terms", "factor")[1], case.derived(years)
        periods = np.bincount(own.of_step[[period.start for period in case.periods()]])
        for side in case.derived(sides):
            if side.of_capacity:
                continue
            initial = sum(
                periods[side.year]
                * factor[term.number]
                * case.column(term.table, "initial_mwh")[term.row]
                for term in side.terms
                if term.quantity == "drawdown"
            )
            rate = float(np.median([abs(factor[term.number]) for term in side.terms])) or 1.0
            bound = side.bound - side.sign * initial
            name = f"limit '{side.limit}'{own.within(side.year)}"
            yield Limit(name, _tally(side), bound, False, "", rate, side.year)

    def link(self, links: Links) -> None:
        case = links.layout.case
        factor = case.extremes("limit_terms", "factor")[1].tolist()
        for side in (side for side in case.derived(sides) if side.of_capacity):
            sizes = {
                t: links.values(capacity(links.layout, t, side.year))
                for t in {t.table for t in side.terms}
            }
            total = sum(side.sign * factor[t.number] * sizes[t.table][t.row] for t in side.terms)
            name = f"the limit '{side.limit}'{links.layout.years.within(side.year)}"
            links.require(total, float(side.bound.min()), name)

    def fill(self, data: BlockData) -> None:
        factor = data.series("limit_terms", "factor")
        for side in data.case.derived(sides):
            if side.of_capacity or side.year != data.span.year:
                continue
            for table in {term.table for term in side.terms}:
                weights = np.zeros((data.steps, data.case.count(table)))
                for term in (term for term in side.terms if term.table == table):
                    if term.quantity == "output":
                        weights[:, term.row] = factor[:, term.number] * data.policy_weight[:, 0]
                    elif data.span.last:
                        weights[-1, term.row] = -factor[-1, term.number]
                variable = "output" if table == "generators" else f"{table}_level"
                data.tallies.append(Account(_tally(side), variable, side.sign * weights))


def _tally(side: Side) -> str:
    return f"limit {side.sign} {side.limit}"
