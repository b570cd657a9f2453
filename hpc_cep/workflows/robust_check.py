"""Try every outage on a result's plan. A solver proposes each dispatch, and the audit checks it.

So a pass rests on the audit's arithmetic alone. A failure may also mean that the solver found none.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.delivery import deliveries
from hpc_cep.case.tree import year_nodes
from hpc_cep.case.uncertainty import Trajectory, deviates, outages
from hpc_cep.case.years import constant_costs
from hpc_cep.decomposition.integer_recourse import EXACTLY
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.decomposition.recourse.recourse import Recourse
from hpc_cep.decomposition.recourse.sequential import SequentialRecourse, recourse_of
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.layout import Investment
from hpc_cep.model.policies.standards import DELIVERY
from hpc_cep.results import names
from hpc_cep.results.audit import read_result
from hpc_cep.results.audit.faults import messages
from hpc_cep.results.audit.operation import ScenarioOperation
from hpc_cep.results.audit.plan import Plan, credited_mw, read_plan
from hpc_cep.results.audit.realisation import (
    correction_faults,
    outage_combinations,
    read_realisation,
)
from hpc_cep.results.audit.rules import dispatch_faults
from hpc_cep.results.audit.shares import ALONE, Readers, Share
from hpc_cep.results.audit.stored import read_scenario_operations
from hpc_cep.results.audit.totals import limit_faults, scenario_totals
from hpc_cep.results.wording import money
from hpc_cep.solvers.clock import NO_DEADLINE

_RELATIVE = 1e-6
_MOST_FAULTS = 10
_LEAST_ROUNDS = 4


@dataclass(frozen=True)
class _Trial:
    """A dispatch `x` to audit. In N-1-1 it corrects the one `before`, whose cost does not count."""

    realisation: Floats
    x: Floats | None
    before: Floats | None = None
    counts: bool = True


@dataclass(frozen=True)
class Trials:
    """The outcome of trying every outage: how many cases, their worst cost, and any faults."""

    count: int
    linked: bool
    deviating: bool
    worst_cost: float
    faults: list[str]

    def lines(self) -> Iterator[str]:
        """Yield the lines that tell the user what was tried, when there was no fault."""
        yield (
            f"Every outage was tried in every block: {self.count:,} cases. With the worst, the "
            f"plan costs {money(self.worst_cost)}, which is within the objective."
        )
        if self.linked:
            yield "The blocks are linked. While one was tried, the others had their worst outages."
        if self.deviating:
            yield "The deviations were those of the worst case throughout."


@dataclass(frozen=True)
class _Rounds:
    """Each part's worst cost in some trials, their count, and the faults of each failed round."""

    worst: Floats
    count: int
    faults: list[list[str]]

    @classmethod
    def joined(cls, parts: list["_Rounds"]) -> "_Rounds":
        """Combine the ranks' rounds, up to the one with which there are enough faults to show."""
        faults = [own for part in parts for own in part.faults]
        enough = np.searchsorted(np.cumsum(list(map(len, faults))), _MOST_FAULTS)
        worst = np.max([part.worst for part in parts], axis=0)
        return cls(worst, sum(part.count for part in parts), faults[: enough + 1])


class _Dispatch:
    """All scenarios' datasets, in which one part after another is overwritten."""

    def __init__(self, model: ExpansionModel, plan: Plan, folder: Path) -> None:
        """Read a result's worst-case trajectory and every scenario's operation from `folder`."""
        self._model, self.trajectory = model, read_realisation(model.case, folder / names.OPERATION)
        self.scenarios = [
            ScenarioOperation(
                o.case, o.scenario, plan.in_scenario(o.scenario), o.datasets, self.trajectory
            )
            for o in read_scenario_operations(model.case, plan, folder)
        ]

    def put(self, recourse: Recourse, realisation: Floats, x: Floats) -> None:
        """Overwrite a part's steps with its realisation and its dispatch `x`."""
        self.trajectory.moved[np.concatenate(recourse.space.window_steps)] = 0
        recourse.space.write(realisation, self.trajectory)
        layout = self._model.layout
        for operation in recourse.operations(x):
            span = layout.spans[operation.block]
            for output in layout.outputs:
                if (values := operation.variables[output.variable]).size:
                    self.scenarios[span.scenario].datasets[output.dataset][span.steps] = values
        point = np.full(layout.width, np.nan)
        point[recourse.part.linking] = recourse.linking(x)
        for dataset, table in names.CALENDAR_DATASETS.items():
            for o in self.scenarios if table in layout.calendars else ():
                levels = point[layout.calendars[table].real[o.scenario]]
                o.datasets[dataset] = np.where(np.isnan(levels), o.datasets[dataset], levels)


def plan_columns(model: ExpansionModel, plan: Plan) -> Floats:
    """Return a plan's first-stage values.

    Deliveries for a reserve margin are worked out again, and CVaR's threshold is left at zero.
    """
    case = model.case
    delivered = {
        (node.year, node.first): credited_mw(case, plan.in_scenario(node.first), node.year)[1]
        for node in case.derived(year_nodes)[: len(case.derived(deliveries))]
    }

    def amount(own: Investment) -> float:
        year, scenario = own.in_service.start, own.scenarios[0]
        if own.kind == DELIVERY:
            return delivered[year, scenario][own.row]
        return 0.0 if own.auxiliary else plan.every[own.kind][scenario, own.row, year]

    return np.array([amount(own) / own.size for own in model.layout.investments])


def read_columns(model: ExpansionModel, path: Path) -> Floats:
    """Read a plan file as first-stage values, without the rounding error of its units."""
    problem, columns = model.problem, plan_columns(model, read_plan(model.case, path)[0])
    return problem.tidy(np.pad(columns, (0, problem.width - len(columns))))[: len(columns)]


def try_every_outage(folder: Path, readers: Readers = ALONE) -> Trials | None:
    """Audit a result's plan under every outage in each window, or return None if it has none.

    The deviations, and the outages in linked windows, stay as the result reports them.
    """
    case, summary = read_result(folder, readers=readers)
    if not case.derived(outages).total:
        return None
    model, (plan, _) = ExpansionModel(case, None), read_plan(case, folder / names.PLAN)
    every = parts(model.problem)
    # A rank builds every part, which pays only if it has some outages to try in each.
    rounds = len(case.derived(outages).row) ** case.derived(outages).total
    rounds *= max(len(part.windows) for part in every)
    work = partial(_try_share, folder.absolute(), model, plan)
    found = readers.share(case, rounds // _LEAST_ROUNDS + 1, work, _Rounds.joined)
    cost = plan.cost + sum(constant_costs(case).values()) + found.worst.sum()
    claimed, faults = summary["objective"], [fault for own in found.faults for fault in own]
    if cost > claimed + _RELATIVE * (1 + abs(claimed)):
        faults.append(f"the worst outages cost {cost:.10g}, above the objective {claimed:.10g}")
    linked = any(len(part.windows) > 1 for part in every)
    return Trials(found.count, linked, deviates(case), cost, faults)


def _try_share(
    folder: Path, model: ExpansionModel, plan: Plan, case: Case, share: Share
) -> _Rounds:
    """Try one rank's share of the outages. Each round tries one in every part, and audits all."""
    problem, point = model.problem, plan_columns(model, plan)
    recourses = [recourse_of(problem, part) for part in parts(problem)]
    now, before = (_Dispatch(model, plan, folder) for _ in range(2))
    each = [
        _trials(case, own, point, plan, own.space.read(now.trajectory), share) for own in recourses
    ]
    steps = [np.concatenate(recourse.space.window_steps) for recourse in recourses]
    worst, count, failed = np.full(len(recourses), -np.inf), 0, list[list[str]]()
    for trials in zip_longest(*each):
        faults = list[str]()
        for recourse, trial in zip(recourses, trials, strict=True):
            if trial is not None and trial.x is None:
                where = _describe(case, recourse, trial.realisation)
                faults.append(f"no dispatch was found {where}")
            elif trial is not None and trial.x is not None:
                now.put(recourse, trial.realisation, trial.x)
                if trial.before is not None:
                    before.put(recourse, 1.0 * (trial.realisation == 1), trial.before)
        totals = list(map(scenario_totals, now.scenarios))
        faults += messages(limit_faults(case, totals))
        for earlier, o in zip(before.scenarios, now.scenarios, strict=True):
            faults += dispatch_faults(o)
            faults += (
                messages(correction_faults(earlier, o)) if case.settings.outages_in_turn else ()
            )
        costs = problem.probability @ np.array([own.step_costs for own in totals])
        for part in (part for part, trial in enumerate(trials) if trial and trial.counts):
            worst[part], count = max(worst[part], costs[steps[part]].sum()), count + 1
        failed += [faults] if faults else []
        if sum(map(len, failed)) >= _MOST_FAULTS:
            break
    return _Rounds(worst, count, failed)


def _trials(
    case: Case, recourse: Recourse, point: Floats, plan: Plan, reported: Floats, share: Share
) -> Iterator[_Trial]:
    """Yield a dispatch for one rank's share of the combinations of outages in a part's windows."""
    space, enough = recourse.space, recourse.evaluate(point, reported, NO_DEADLINE).floor
    in_turn = isinstance(recourse, SequentialRecourse)

    def every() -> Iterator[tuple[int, tuple[int, ...]]]:
        for window in range(len(space.window_steps)):
            year = int(recourse.problem.coupling.year[recourse.part.windows[window]])
            own = outage_combinations(case, plan.in_year(year))
            yield from ((window, out) for out in own if len(out) < 2 or not in_turn)

    mine = share.among(sum(1 for _ in every()))
    for window, out in islice(every(), mine.start, mine.stop):
        realisation = reported.copy()
        space.failures(realisation)[window] = np.isin(np.arange(space.elements), out)
        if isinstance(recourse, SequentialRecourse):
            yield from _sequential_trials(recourse, point, realisation, enough)
        else:
            yield _Trial(realisation, recourse.evaluate_integer(point, realisation, EXACTLY).x)


def _sequential_trials(
    recourse: SequentialRecourse, point: Floats, first: Floats, enough: float
) -> Iterator[_Trial]:
    """Yield the redispatch after a first outage, and its correction for each second one."""
    x = recourse.evaluate(point, first, NO_DEADLINE, enough).x
    redispatch = None if x is None else x[len(recourse.program.cost) :]
    yield _Trial(first, redispatch, redispatch, counts=False)
    if redispatch is not None:
        for both, found in recourse.corrections(point, first, redispatch, NO_DEADLINE):
            yield _Trial(both, found.x, redispatch)


def _describe(case: Case, recourse: Recourse, realisation: Floats) -> str:
    """Describe a part's realisation in words, for a message."""
    trajectory = Trajectory.nominal(case)
    recourse.space.write(realisation, trajectory)
    return trajectory.described(case)
