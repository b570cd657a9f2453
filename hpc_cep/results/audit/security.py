"""Check the flows after each contingency by a separate power flow, with no outage factors."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from hpc_cep.arrays import Floats
from hpc_cep.case.contingencies import branch_ends, branch_names, contingencies
from hpc_cep.case.years import years
from hpc_cep.results.audit.angles import over_branches, reactances_with_taps, scaled_angles
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation

_LEAST_REACTANCE = 1e-12


class ContingencyCheck:
    """The injections and limits of some steps, which are checked against one loss after another."""

    def __init__(self, o: ScenarioOperation) -> None:
        self._o, case, self._names = o, o.case, np.array(branch_names(o.case), dtype=object)
        count, self._most = len(self._names), over_branches(o.branch_limits)
        at = np.tile(np.arange(count), 2), np.concatenate(branch_ends(case))
        shape = count, case.count("buses")
        self._incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), at), shape)
        self._injected = over_branches(lambda t: o.datasets[f"{t}/flow_mw"]) @ self._incidence
        self._x, self._shift = reactances_with_taps(case), scaled_angles(case, "shift_deg")
        # Contingencies exclude switching and line outages, so a year has one topology.
        self._years = [
            (slice(*np.searchsorted(o.year, [year, year + 1])), over_branches(first.in_service)[0])
            for year in np.unique(o.year)
            for start in [case.derived(years).steps[year].start]
            for first in [o if start == o.span.start else o.over(slice(start, start + 1))]
        ]

    def faults(self, number: int) -> Faults:
        """Yield the overloads and unbalanced islands that the loss of one listed branch causes."""
        o, injected, most, own = (
            self._o,
            self._injected,
            self._most,
            self._o.case.derived(contingencies),
        )
        lost, overload = own.branches[number], own.overload[number]
        stranded, excess = np.zeros(injected.shape), np.zeros(most.shape)
        for steps, in_service in self._years:
            live = in_service & (np.arange(len(in_service)) != lost)
            incidence = self._incidence[live]
            flows = _power_flow(incidence, self._x[live], self._shift[live], injected[steps])
            stranded[steps] = abs(flows @ incidence - injected[steps])
            excess[steps, live] = (abs(flows) - overload * most[steps, live]).clip(min=0)
        without, buses = f"without '{self._names[lost]}',", o.case.column("buses", "name")
        yield from o.beyond(f"{without} an island is out of balance", buses, stranded)
        yield from o.beyond(f"{without} a rating is exceeded", self._names, excess)


def _power_flow(incidence: sparse.csr_array, x: Floats, shift: Floats, injected: Floats) -> Floats:
    """Return the DC power flow by step and branch. Each island's first bus is its slack bus."""
    if not len(x):
        return np.zeros((len(injected), 0))
    labels = csgraph.connected_components(abs(incidence).T @ abs(incidence), directed=False)[1]
    free = np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    drop, own = sparse.diags_array(np.where(x == 0, _LEAST_REACTANCE, x)), incidence[:, free]
    system = sparse.block_array([[drop, -own], [own.T, None]], format="csc")
    given = np.c_[np.tile(-shift, (len(injected), 1)), injected[:, free]]
    return splu(system).solve(given.T).T[:, : len(x)]
