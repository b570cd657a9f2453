"""Apply the rules on operation to one rank's share of a result, and join the ranks' findings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import reduce
from pathlib import Path

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.contingencies import contingencies
from hpc_cep.results.audit import operation
from hpc_cep.results.audit.ac import ac_faults
from hpc_cep.results.audit.angles import angle_faults
from hpc_cep.results.audit.artefacts import ARTEFACT_CHECKS
from hpc_cep.results.audit.commitment import commitment_faults
from hpc_cep.results.audit.demand_side import deferral_faults, demand_side_faults
from hpc_cep.results.audit.faults import Excess, Faults, messages
from hpc_cep.results.audit.levels import level_faults
from hpc_cep.results.audit.operation import ScenarioOperation
from hpc_cep.results.audit.plan import Plan
from hpc_cep.results.audit.production_credits import vintage_faults
from hpc_cep.results.audit.realisation import uncertainty_set_faults
from hpc_cep.results.audit.reserves import reserve_faults
from hpc_cep.results.audit.security import ContingencyCheck
from hpc_cep.results.audit.shares import Share, runs_of_steps
from hpc_cep.results.audit.stored import StoredOperation, stored_operation
from hpc_cep.results.audit.ties import schedule_faults
from hpc_cep.results.audit.totals import ScenarioTotals, scenario_totals, sum_faults


class Reach(Enum):
    """What a rule must be given at once."""

    STORED_STEPS = auto()
    """Any run of steps, with the integer variables as they are stored. Others see them rounded."""
    STEPS = auto()
    SCENARIO = auto()


Rule = Callable[[ScenarioOperation], Faults]
RULES: dict[Rule, Reach] = {
    schedule_faults: Reach.STORED_STEPS,
    uncertainty_set_faults: Reach.SCENARIO,
    operation.integrality_faults: Reach.STORED_STEPS,
    operation.dispatch_limit_faults: Reach.STEPS,
    operation.switching_faults: Reach.STEPS,
    operation.storage_power_faults: Reach.STEPS,
    operation.mean_output_faults: Reach.SCENARIO,
    operation.ramp_faults: Reach.STEPS,
    operation.set_point_faults: Reach.STEPS,
    operation.load_shift_faults: Reach.STEPS,
    operation.cost_cap_faults: Reach.STEPS,
    operation.power_balance_faults: Reach.STEPS,
    angle_faults: Reach.STEPS,
    level_faults: Reach.SCENARIO,
    deferral_faults: Reach.SCENARIO,
    commitment_faults: Reach.SCENARIO,
    reserve_faults: Reach.STEPS,
    demand_side_faults: Reach.SCENARIO,
    ac_faults: Reach.STEPS,
    sum_faults: Reach.STEPS,
    vintage_faults: Reach.SCENARIO,
}
"""In the order of their messages. Those of the contingencies follow."""
_Key = tuple[int, int, int]


@dataclass
class Findings:
    """What some steps and rules have shown."""

    faults: dict[_Key, str | Excess] = field(default_factory=dict)
    """By scenario, rule, and place among what the rule yields."""
    warnings: dict[_Key, str | Excess] = field(default_factory=dict)
    """By check, scenario and place."""
    totals: dict[int, ScenarioTotals] = field(default_factory=dict)

    def add(self, later: "Findings") -> "Findings":
        """Take in the findings of other rules or later steps, and return the whole."""
        for own, more in ((self.faults, later.faults), (self.warnings, later.warnings)):
            for key, new in more.items():
                old = own.get(key)
                both = isinstance(old, Excess) and isinstance(new, Excess) and old.joined(new)
                own[key] = both or new
        for scenario, totals in later.totals.items():
            before = self.totals.get(scenario)
            self.totals[scenario] = totals if before is None else before.joined(totals)
        return self

    def violations(self) -> list[str]:
        return [str(self.faults[key]) for key in sorted(self.faults)]

    def first_warnings(self) -> list[str]:
        """Return each check's warning about the first scenario for which it has one."""
        first = {key[0]: self.warnings[key] for key in sorted(self.warnings, reverse=True)}
        return [own.words for _, own in sorted(first.items()) if isinstance(own, Excess)]


def joined(parts: list[Findings]) -> Findings:
    """Combine the findings of consecutive ranks."""
    return reduce(Findings.add, parts, Findings())


def check_share(folder: Path, plan: Plan, case: Case, share: Share) -> Findings:
    """Check one rank's steps, its rules that need a whole scenario, and its contingencies."""
    with stored_operation(case, plan, folder) as stored:
        found = [_check_steps(stored.read(*own)) for own in share.steps(case)]
        found += _check_scenarios(case, stored, share)
        return joined([*found, *_check_contingencies(case, stored, share)])


def dispatch_faults(o: ScenarioOperation) -> Iterator[str]:
    """Yield a message for each rule that one whole scenario's dispatch breaks, taken by itself."""
    exact = o.rounded()
    for rule, reach in RULES.items():
        if rule not in (schedule_faults, uncertainty_set_faults):
            yield from messages(rule(o if reach is Reach.STORED_STEPS else exact))
    if count := len(o.case.derived(contingencies).branches):
        for faults in map(ContingencyCheck(exact).faults, range(count)):
            yield from messages(faults)


def _check_steps(o: ScenarioOperation) -> Findings:
    found, exact = Findings(), o.rounded()
    for number, (rule, reach) in enumerate(RULES.items()):
        if reach is not Reach.SCENARIO:
            found.faults |= _keyed(o.scenario, number, rule(exact if reach is Reach.STEPS else o))
    for number, check in enumerate(ARTEFACT_CHECKS):
        found.warnings |= _keyed(number, o.scenario, check(o))
    found.totals[o.scenario] = replace(scenario_totals(exact), step_costs=np.empty(0))
    return found


def _check_scenarios(case: Case, stored: StoredOperation, share: Share) -> Iterator[Findings]:
    """Apply this rank's share of the rules that link steps. Each reads only what it needs."""
    rules = [(at, rule) for at, rule in enumerate(RULES) if RULES[rule] is Reach.SCENARIO]
    for scenario, own in share.of(case.count("scenarios"), len(rules)):
        o = stored.read(scenario).rounded()
        yield from (
            Findings(_keyed(scenario, at, rule(o))) for at, rule in rules[own.start : own.stop]
        )


def _check_contingencies(case: Case, stored: StoredOperation, share: Share) -> Iterator[Findings]:
    """Check this rank's share of the contingencies.

    Each needs a factorisation, which should serve many steps. So the runs of steps are as long as
    a rank can hold, and where ranks outnumber those, they share out a run's contingencies.
    """
    count = len(case.derived(contingencies).branches)
    runs = runs_of_steps(case, range(case.count("steps")))
    for group, own in share.of(case.count("scenarios") * len(runs), count):
        scenario, run = divmod(group, len(runs))
        check = ContingencyCheck(stored.read(scenario, runs[run]).rounded())
        yield from (Findings(_keyed(scenario, len(RULES) + at, check.faults(at))) for at in own)


def _keyed(first: int, second: int, faults: Faults) -> dict[_Key, str | Excess]:
    return {(first, second, place): fault for place, fault in enumerate(faults) if fault}
