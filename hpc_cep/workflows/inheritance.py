"""What a new run takes from an earlier one: its plan, cuts, iterate and bad realisations."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.affine import NO_COLUMN
from hpc_cep.decomposition.budgets import with_activities
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.points import barrier_units, projected, rounded, starting_point
from hpc_cep.decomposition.reuse import CutTransfer, Dropped, ReusedCuts, has_same_worst_cases
from hpc_cep.errors import RunError
from hpc_cep.methods.barrier.warm import inherited_iterates
from hpc_cep.model.assemble import external
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.keys import matching_columns, nearest_columns, unit_sizes
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.roles import Granularity, Hub
from hpc_cep.runtime.state import HUB, RELAXATION, Inheritance
from hpc_cep.workflows.earlier_run import EarlierRun, find_copy
from hpc_cep.workflows.record import record_reuse

log = logging.getLogger(__name__)
Record = Callable[[dict[str, Any]], None]


def inheritor(
    comm: Communicator, folder: Path, model: ExpansionModel, hub: type[Hub]
) -> Callable[[], Inheritance | None] | None:
    """Return the function that gives the run in `folder` its warm start, if it is to have one."""
    if (found := find_copy(folder)) is None:
        return None
    main, copy, source = found
    record = partial(record_reuse, main, "" if folder == main else str(folder.relative_to(main)))

    def inherit() -> Inheritance | None:
        log.info("Starting from %s.", source)
        record_reuse(main, "", {"run": source})
        try:
            earlier = EarlierRun.read(comm, copy, model.layout.components)
        except RunError as error:  # raised, it would also end every `resume` of the new run
            log.warning("Nothing of that run can be reused: %s", error)
            record({"checkpoint": {"reused": False, "reason": str(error)}})
            return None
        return _Transfer(earlier, model, hub, record).inheritance()

    return inherit


class _Transfer:
    """Puts an earlier run's results into a new model's terms, and logs and records each outcome."""

    def __init__(
        self, earlier: EarlierRun, model: ExpansionModel, hub: type[Hub], record: Record
    ) -> None:
        self._earlier, self._model, self._hub, self._record = earlier, model, hub, record
        self._old, self._new = earlier.model.problem, model.problem

    def inheritance(self) -> Inheritance:
        if why := self._earlier.why_no_state:
            log.warning("The earlier run gives no cuts, since %s.", why)
        self._record({"checkpoint": {"reused": not why, "reason": why or None}})
        point, cuts, iterate = self._point(), self._cuts(), self._iterate()
        return Inheritance(point, cuts, iterate, self._realisations(), self._report_iterate)

    def _point(self) -> Floats | None:
        """Return the earlier run's point, moved as little as the new master's rows require.

        A candidate that the earlier run lacked is not built.
        """
        new, given, plan = self._new, self._earlier.point, self._new.plan
        if given is None:
            log.warning("The earlier run has no plan yet, so this one finds its own first plan.")
            self._record({"plan": {"reused": False, "reason": "the earlier run has none yet"}})
            return None
        source = nearest_columns(self._model.layout, self._earlier.model.layout)
        known = (source != NO_COLUMN) & (source < len(given))
        amounts = given * unit_sizes(self._earlier.model.layout)[: len(given)]
        wanted = starting_point(new)
        wanted[plan] = 0.0
        wanted[known] = amounts[source[known]] / unit_sizes(self._model.layout)[known]
        # Variables that follow from others must agree with them, lest the projection move those.
        wanted = with_activities(new, wanted, wanted[new.coupling.budgets])
        if (risk := new.risk) is not None:
            spending = wanted[risk.spending]
            wanted = risk.at_costs(wanted, spending, new.members, new.probability)
        point = projected(new, wanted)
        point = point if new.is_integer(point) else rounded(new, point)
        real, before = (
            np.flatnonzero([not own.auxiliary for own in model.layout.investments])
            for model in (self._model, self._earlier.model)
        )
        moved = abs(point - wanted) > 1e-4 * new.column_scale
        counts = {
            "matched": int(known[real].sum()),
            "new": int((~known[real]).sum()),
            "gone": len(np.setdiff1d(before, source[known])),
            "adjusted": int(moved[real].sum()),
        }
        (log.info if counts["matched"] or not len(real) else log.warning)(
            "Its plan: %(matched)d investments matched by name, %(new)d are new and %(gone)d are "
            "gone; %(adjusted)d were adjusted to this study's limits.", counts,
        )  # fmt: skip
        self._record({"plan": {"reused": True, **counts}})
        return point

    def _cuts(self) -> Cuts:
        """Return the earlier run's cuts that still hold."""
        state = self._earlier.state
        earlier = Cuts.of([], self._old.width) if state is None else state.cuts.since(0)
        found = self._carried(earlier)
        kept = len(earlier) - found.dropped.total()
        if len(earlier):
            log.info("Its cuts: %s of %s still hold.", f"{kept:,}", f"{len(earlier):,}")
        for reason, count in found.dropped.items():
            log.info("  %s are dropped, since %s.", f"{count:,}", reason.value)
        dropped = {reason.value: count for reason, count in found.dropped.items()}
        self._record({"cuts": {"earlier": len(earlier), "reused": kept, "dropped": dropped}})
        return found.cuts

    def _carried(self, cuts: Cuts) -> ReusedCuts:
        by_parts = {own.granularity is Granularity.PARTS for own in (self._hub, self._earlier.hub)}
        in_market = True in by_parts and self._new.lower_level is not None
        if not len(cuts) or len(by_parts) > 1 or in_market:
            return ReusedCuts.none(cuts, self._new, Dropped.OTHER_KIND)
        if external(self._earlier.model.layout.components):  # their parameters are not stored
            return ReusedCuts.none(cuts, self._new, Dropped.UNKNOWN_MODEL)
        if False in by_parts:
            return CutTransfer(self._old, self._new).carry(cuts)
        if self._has_same_worst_cases:
            return ReusedCuts(cuts, Counter())
        return ReusedCuts.none(cuts, self._new, Dropped.WORST_CASE)

    @cached_property
    def _has_same_worst_cases(self) -> bool:
        return has_same_worst_cases(self._old, self._new)

    def _realisations(self) -> State:
        """Return the bad realisations that a robust method had found, if they are still valid."""
        states = {} if self._earlier.state is None else self._earlier.state.states
        known = states.get(HUB, {}).get("candidates", {})
        if not known or self._hub.granularity is not Granularity.PARTS:
            return {}
        same = not external(self._earlier.model.layout.components) and self._has_same_worst_cases
        reason = None if same else "more than capital costs has changed"
        self._record({"realisations": {"reused": same, "reason": reason}})
        log.info("Its bad realisations are %s.", "reused" if same else f"not reused: {reason}")
        return known if same else {}

    def _iterate(self) -> State:
        """Return the barrier method's iterate, if the earlier run has one for these variables."""
        source = matching_columns(self._model.layout, self._earlier.model.layout)
        state, own = self._earlier.state, np.flatnonzero(source != NO_COLUMN)
        saved = {} if state is None else state.states.get(RELAXATION, {})
        units = barrier_units(self._old), barrier_units(self._new)
        same = self._old.width == self._new.width and (source[own] == own).all()
        iterate = inherited_iterates(saved, *units) if same else {}
        if iterate:
            reason = "the run did not begin with the barrier method"  # until the method reports
            self._record({"iterate": {"reused": False, "reason": reason}})
        elif saved and not same:
            self._report_iterate("the two studies have different variables")
        return iterate

    def _report_iterate(self, reason: str) -> None:
        log.info("Its barrier iterate is %s.", f"not used, since {reason}" if reason else "reused")
        self._record({"iterate": {"reused": not reason, "reason": reason or None}})
