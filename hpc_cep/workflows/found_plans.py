"""The plans that `alternatives` has found, each saved and audited as a run directory."""

import logging
import re
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from itertools import count
from pathlib import Path

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.solution import Solution
from hpc_cep.errors import RunError
from hpc_cep.files import replacing, scratch_folder
from hpc_cep.methods.alternatives.ranges import FoundPlan, Ranges
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.audit import audit
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.readers import RankReaders
from hpc_cep.results.reading import read_summary
from hpc_cep.results.summary import Summary, write_solution
from hpc_cep.results.write import write_json
from hpc_cep.runtime.driver import Driver, Ending
from hpc_cep.runtime.services import Worker
from hpc_cep.workflows.robust_check import plan_columns

log = logging.getLogger(__name__)
BEST, _SCRATCH = "best", "plan.part"
_LONGEST_NAME = 60


@dataclass(frozen=True)
class SavedPlan:
    """A run directory's `name`, its cost, and its value in each direction."""

    name: str
    cost: float
    values: Floats


class FoundPlans:
    """The plans in a search's folder. Each appears complete or not at all, and never changes."""

    def __init__(
        self, folder: Path, model: ExpansionModel, driver: Driver, ranges: Ranges, note: Summary
    ) -> None:
        """Read the plans that are there already. `note` goes into each new one's summary."""
        self._folder, self._model, self._driver, self._ranges = folder, model, driver, ranges
        self._note, self.seconds = note, 0.0
        """How long the last plan took to save."""
        found = [path.parent for path in folder.glob(f"*/{names.SUMMARY}")]
        self.saved = [self._read(own) for own in sorted(found) if own.name != _SCRATCH]

    def furthest(self, direction: int) -> SavedPlan:
        """Return the saved plan that goes furthest in a direction, and the cheapest of such."""
        least = min(plan.values[direction] for plan in self.saved)
        near = least + self._ranges.tolerance(0.0)[direction] / 1e3
        return min((p for p in self.saved if p.values[direction] <= near), key=lambda p: p.cost)

    def save(self, plan: FoundPlan, direction: str) -> bool:
        """Operate a plan and save it under its direction's name, or warn of why it is not sound."""
        began, taken = time.monotonic(), {path.name.lower() for path in self._folder.iterdir()}
        stem = re.sub(r"[^a-z0-9]+", "-", direction.lower())[:_LONGEST_NAME].strip("-")
        name = next(n for k in count(1) if (n := f"{stem}-{k}" if k > 1 else stem) not in taken)
        fault = _saving(self._folder / name, lambda into: self._write(into, plan, direction))
        if fault:
            log.warning("The plan with the %s is left out: %s.", direction, fault)
        else:
            self.saved.append(self._read(self._folder / name))
        self.seconds = time.monotonic() - began
        return not fault

    def _write(self, folder: Path, plan: FoundPlan, direction: str) -> str:
        """Write a plan's result files, and return what is wrong with them, or ""."""
        driver, question, comm = self._driver, self._ranges.question, self._driver.context.comm
        _copy(self._folder / BEST / names.CASE, folder / names.CASE)
        operations = driver.context.pool.operate(plan.point, plan.commitment)
        # Each block keeps its own nodal prices, since pricing them together is a whole solve.
        solution = Solution(plan.point, question.lower, plan.cost, operations, priced_jointly=False)
        summary = write_solution(
            comm, folder, self._model, solution, Ending.LIMIT.value, question.target
        )
        summary |= {
            "method": names.ALTERNATIVES,
            "ranks": comm.size,
            "iterations": driver.run.iteration,
            "seconds": round(driver.seconds(), 3),
            "peak_mb": round(sum(comm.everywhere(Worker.peak_mb))),
            "version": version("hpc-cep"),
            names.ALTERNATIVE: {"direction": direction, **self._note},
        }
        write_json(folder / names.SUMMARY, summary)
        if not self._ranges.is_within_limit(summary["objective"]):
            return f"operated in full, it costs {summary['objective']:.10g}"
        return "; ".join(audit(folder, RankReaders(comm, folder), self._model.case).violations)

    def _read(self, folder: Path) -> SavedPlan:
        values = self._ranges.question.weights @ first_stage(self._model, folder)
        return SavedPlan(folder.name, read_summary(folder)["objective"], values)


def first_stage(model: ExpansionModel, folder: Path) -> Floats:
    """Return the first-stage values in a run's plan.csv, or raise if it is not its case's."""
    plan, faults = read_plan(model.case, folder / names.PLAN)
    if faults:
        raise RunError(f"{folder / names.PLAN} is not the plan of this run: {faults[0]}")
    return plan_columns(model, plan)


def copy_best(run: Path, folder: Path, note: Summary) -> None:
    """Copy the run's own result into a search's folder, since `resume` may replace it."""

    def copy(into: Path) -> str:
        for name in {names.CASE, *names.RESULTS} - {names.REPORT}:
            if (run / name).exists():
                _copy(run / name, into / name)
        marked = read_summary(into) | {names.ALTERNATIVE: {"direction": "least cost", **note}}
        write_json(into / names.SUMMARY, marked)
        return "\n  ".join(audit(into).violations)

    if not (folder / BEST).exists() and (fault := _saving(folder / BEST, copy)):
        raise RunError(f"{run} fails its audit:\n  {fault}")


def _saving(target: Path, write: Callable[[Path], str]) -> str:
    """Have `write` fill a scratch folder, which becomes `target` unless it returns a fault."""
    with scratch_folder(target.with_name(_SCRATCH)) as scratch:
        if not (fault := write(scratch)):
            scratch.replace(target)
        return fault


def _copy(source: Path, target: Path) -> None:
    with replacing(target) as scratch:
        shutil.copyfile(source, scratch)
