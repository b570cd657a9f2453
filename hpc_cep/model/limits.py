"""The user's own limits on sums of energy or of capacity."""

from collections.abc import Iterator

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.sums import Side, sides
from hpc_cep.errors import InfeasibleError
from hpc_cep.model.feature import Account, BlockData, Feature, Links, capacity
from hpc_cep.model.layout import Limit


class Limits(Feature):
    def limits(self, case: Case) -> Iterator[Limit]:
        factor, periods = case.extremes("limit_terms", "factor")[1], len(list(case.periods()))
        for side in case.derived(sides):
            if side.of_capacity:
                continue
            initial = sum(
                periods * factor[term.number] * case.column(term.table, "initial_mwh")[term.row]
                for term in side.terms
                if term.quantity == "drawdown"
            )
            rate = float(np.median([abs(factor[term.number]) for term in side.terms])) or 1.0
            bound = side.bound - side.sign * initial
            yield Limit(f"limit '{side.limit}'", _tally(side), bound, False, "", rate)

    def link(self, links: Links) -> None:
        case = links.layout.case
        factor = case.extremes("limit_terms", "factor")[1].tolist()
        for side in (side for side in case.derived(sides) if side.of_capacity):
            sizes = {
                t: links.values(capacity(links.layout, t)) for t in {t.table for t in side.terms}
            }
            total = sum(side.sign * factor[t.number] * sizes[t.table][t.row] for t in side.terms)
            if not isinstance(total, float):
                links.rows.add(total <= float(side.bound.min()))
            elif total > side.bound.min() + 1e-6:
                raise InfeasibleError(f"existing capacity alone breaks the limit '{side.limit}'")

    def fill(self, data: BlockData) -> None:
        factor = data.series("limit_terms", "factor")
        for side in (side for side in data.case.derived(sides) if not side.of_capacity):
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
