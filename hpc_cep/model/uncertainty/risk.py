"""The variables and rows that make CVaR part of the objective; see `decomposition.risk`."""

from collections.abc import Iterator
from math import inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.years import cost_hours
from hpc_cep.decomposition.risk import Cvar
from hpc_cep.decomposition.tree import ROOT
from hpc_cep.model.component import Component, MasterBuilder, MatrixRows
from hpc_cep.model.layout import Investment, Layout, hourly_cost

THRESHOLD = "value_at_risk"
"""The kind of the one column that all scenarios share, and that builds nothing."""


class Risk(Component):
    """Adds CVaR's threshold, the value at risk, as a first-stage variable."""

    def investments(self, case: Case) -> Iterator[Investment]:
        """Yield CVaR's threshold variable, if the study is risk-averse."""
        if case.settings.risk_weight:
            per_mw = hourly_cost(case) * (case.derived(cost_hours).sum() or 1.0)
            yield Investment(
                THRESHOLD, 0, "", "", "$", lower=-inf, upper=inf, size_mw=1 / per_mw, auxiliary=True
            )


def add_tail_rows(master: MasterBuilder) -> None:
    """Add each scenario's CVaR row to the master: its cost ≤ threshold + tail."""
    if (risk := risk_measure(layout := master.layout)) is None:
        return
    for s in master.scenarios:
        own, plan = risk.spending[layout.blocks_of(s)], risk.on_plan[[s]]
        columns = np.r_[own, plan.indices, risk.threshold, risk.tail[s]]
        entries = np.zeros(len(columns), int), columns, np.r_[np.ones(len(own)), plan.data, -1, -1]
        master.lower[risk.tail[s]], name = 0, f"CVaR tail [scenario {s}]"
        master.add_matrix(MatrixRows.at_most([name], "$", entries, np.zeros(1)))


def risk_measure(layout: Layout) -> Cvar | None:
    """Return the study's CVaR measure with its columns, or None if it is risk-neutral.

    The expected cost of what all scenarios build is certain, and stays outside the tail.
    """
    if not (settings := layout.case.settings).risk_weight:
        return None
    threshold, spending, tail = (
        layout.kind.index(THRESHOLD),
        layout.spending[:, 0],
        layout.tail[:, 0],
    )
    mean = np.array(layout.plan_costs)
    certain = mean * (layout.node[: len(mean)] == ROOT)
    on_plan = [sparse.csr_array([layout.costs_in(s)[1] - certain]) for s in range(len(tail))]
    return Cvar(
        settings.risk_weight, settings.risk_level, threshold, spending, tail,
        sparse.vstack(on_plan, format="csr"), mean - certain,
    )  # fmt: skip


def risk_costs(layout: Layout) -> Floats:
    """Return what CVaR makes each variable cost, before weighting by probability."""
    risk = risk_measure(layout)
    return np.zeros(layout.width) if risk is None else risk.costs(layout.width)
