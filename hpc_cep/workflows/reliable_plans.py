"""Planning for reliability targets: a search, a bound, and a check on fresh samples."""

from dataclasses import replace
from importlib.metadata import version
from math import inf
from pathlib import Path
from typing import NoReturn

from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.errors import InfeasibleError, NoPlanError, RunError
from hpc_cep.files import replacing_together
from hpc_cep.formats.time_settings import over_full_series
from hpc_cep.reliability.assumptions import assumption_lines
from hpc_cep.reliability.tally import EUE
from hpc_cep.reliability.targets import targets
from hpc_cep.results import names, wording
from hpc_cep.results.adequacy import plan_digest, reliability_lines
from hpc_cep.results.reading import read_json
from hpc_cep.results.summary import Summary
from hpc_cep.results.write import finite, write_json
from hpc_cep.runtime.state import relative_gap
from hpc_cep.workflows.adequacy import AdequacyRequest, assess
from hpc_cep.workflows.invocation import Invocation, say
from hpc_cep.workflows.record import last_gap
from hpc_cep.workflows.reliable_bound import Bound, energy_limits
from hpc_cep.workflows.reliable_search import Assessment, Search
from hpc_cep.workflows.rounds import Round, Rounds
from hpc_cep.workflows.separation import OutOfTimeError
from hpc_cep.workflows.shared_profiles import shared_case
from hpc_cep.workflows.variants import adopt_results, totals_of

# A plan that fails on fresh samples is planned again on twice as many samples, up to twice.
_ATTEMPTS, _FRESH_PER_PLANNING_SAMPLE = 3, 2.5
_CROSSING = 1e-6


def plan_reliably(invocation: Invocation, study: CheckedStudy, folder: Path) -> Summary:
    """Find a plan that meets the study's reliability targets, and write it as the run's result."""
    summary = _plan(invocation, study, folder)
    return invocation.compared_with_firm(study, folder, summary, _plan_to_compare)


def _plan_to_compare(invocation: Invocation, study: CheckedStudy, folder: Path) -> Summary:
    """Plan in a side run, to its limits' gap. A plan that misses a target there is no answer."""
    solve = study.solve.model_copy(update={"gap": invocation.limits.gap})
    summary = _plan(invocation, replace(study, solve=solve), folder)
    return summary | ({"objective": None} if summary[names.RELIABILITY]["holds"] is False else {})


def _plan(invocation: Invocation, study: CheckedStudy, folder: Path) -> Summary:
    with shared_case(invocation.comm, over_full_series(study), folder, "full-profiles") as case:
        run = _ReliableRun(invocation, study, case, folder)
        try:
            run.solve()
        except OutOfTimeError:
            if invocation.comm.watchdog.reason:
                raise invocation.comm.watchdog.stopped() from None
            run.is_stopped = True
        summary = run.write_result()
    lines = list(wording.result_lines(summary, "cost"))
    if "prices" in summary:
        lines.append("In that problem cuts stand for the targets, so their prices are estimates.")
    say(
        folder,
        [*lines, *reliability_lines(summary[names.RELIABILITY]), f"The results are in {folder}."],
    )
    return summary


def _holds(checked: Summary) -> bool:
    """Say whether every target holds in the summary of a simulation."""
    return all(target["holds"] for target in checked["targets"])


class _ReliableRun:
    """One run's rounds. `_fresh` is the last round that was checked, and that check's summary."""

    def __init__(
        self, invocation: Invocation, study: CheckedStudy, case: Case, folder: Path
    ) -> None:
        self._invocation, self._study, self._folder = invocation, study, folder
        self._rounds = Rounds(invocation, study, case, folder, last_gap(folder, study.solve.gap))
        self._search, self.is_stopped = Search(self._rounds), False
        self._bound: Bound | None = None
        self._fresh: tuple[Round, Summary] | None = None

    def solve(self) -> None:
        """Search, bound and check, and raise if no plan is found."""
        rounds, search = self._rounds, self._search
        say(self._folder, list(assumption_lines(rounds.case)))
        first = rounds.solve([], "without the reliability targets.", not rounds.has_whole_units)
        if not first.sizes:
            self._end_without_plan(first.summary.get("cause", ""))
        if cause := search.beyond_reach(first):
            self._end_without_plan(cause)
        for attempt in range(_ATTEMPTS):
            search.run(first)
            self._bound = Bound(rounds, search, first)
            self._bound.run()
            if search.best is None:
                self._end_without_plan(self._why_infeasible() if self._bound.lower == inf else "")
            if self._holds_on_fresh_samples(search.best.round, attempt) or attempt == _ATTEMPTS - 1:
                return
            rounds.samples *= 2
            search.best, self._bound = None, None
            say(
                self._folder,
                [f"It misses a target there, so planning goes on with {rounds.samples:,} samples."],
            )

    def write_result(self) -> Summary:
        """Make the best round's plan and operation the run's, with the bound of all rounds."""
        if (best := self._search.best) is None:
            self._end_without_plan("")
        rounds, section = self._rounds, self._section(best)
        lower = rounds.solved[0].lower if self._bound is None else self._bound.lower
        if lower > best.cost + _CROSSING * abs(best.cost):
            raise RunError(f"the lower bound {lower:.10g} is above a plan's cost, {best.cost:.10g}")
        lower = min(lower, best.cost)
        gap = relative_gap(lower, best.cost, 1.0)
        closed = gap is not None and gap <= rounds.gap and section["holds"]
        stopped = self.is_stopped or any(r.summary["status"] == "stopped" for r in rounds.solved)
        summary: Summary = best.round.summary | self._totals() | {
            "status": "optimal" if closed else "stopped" if stopped else "stalled",
            "lower_bound": finite(lower),
            "gap": gap,
            names.RELIABILITY: section,
        }  # fmt: skip
        if "prices" in summary:
            summary["prices"] = summary["prices"] | {"proves_lower_bound": False}
        adopt_results(self._invocation, best.round.folder, self._folder, summary)
        return summary

    def _holds_on_fresh_samples(self, own: Round, attempt: int) -> bool:
        """Simulate a round's plan on samples that no round has seen, into the run's adequacy/."""
        rounds, out = self._rounds, self._folder / names.ADEQUACY
        largest = max(target.weights.max() for target in rounds.case.derived(targets))
        count = round(_FRESH_PER_PLANNING_SAMPLE * rounds.samples * largest)
        request = AdequacyRequest(
            self._folder, max(count, 500), attempt, plan=own.folder / names.PLAN
        )
        kept = own.folder / f"fresh-{request.samples}-{request.seed}.json"
        found, digest = read_json(kept), plan_digest(own.folder / names.PLAN)
        # A resumed run must not replace what the `adequacy` command has since found of this plan.
        if found.get("plan_sha256") != digest or (
            _holds(found) and read_json(out / names.SUMMARY).get("plan_sha256") != digest
        ):
            say(self._folder, [f"The plan of {own.folder.name}, on fresh samples:"])
            out.mkdir(exist_ok=True)
            found = assess(self._invocation, self._study, rounds.case, request, out, True) or {}
            if not found:
                raise OutOfTimeError
            write_json(kept, found)
        self._fresh = own, found
        return _holds(found)

    def _section(self, best: Assessment) -> Summary:
        """Return what summary.json says of the targets, and of what the gap covers."""
        every = self._rounds.case.derived(targets)
        limits = energy_limits(every, best) if self._bound is None else self._bound.limits
        fresh = self._fresh[1] if self._fresh and self._fresh[0] is best.round else None
        return {
            "run": best.round.folder.name,
            "rounds": len(self._rounds.solved),
            "samples": self._rounds.samples,
            "fresh_samples": fresh and fresh["samples"],
            "holds": fresh and _holds(fresh),
            "targets": fresh["targets"] if fresh else [],
            "gap_covers": [
                {
                    "title": own.title,
                    "eue_mwh": float(best.mean[at, EUE]),
                    "eue_limit_mwh": finite(limit),
                }
                for at, (own, limit) in enumerate(zip(every, limits, strict=True))
            ],
        }

    def _totals(self) -> Summary:
        """Return the figures of the whole run, over all its rounds."""
        solved = [own.summary for own in self._rounds.solved]
        return {
            "target_gap": self._rounds.gap,
            "ranks": self._invocation.comm.size,
            **totals_of(solved, self._rounds.seconds),
        }

    def _why_infeasible(self) -> str:
        titles = wording.abridged_list([own.title for own in self._rounds.case.derived(targets)])
        return (
            f"the reliability targets {titles} cannot be met on the planning samples. Enough may "
            "be built, but not within the study's other limits and policies"
        )

    def _end_without_plan(self, cause: str) -> NoReturn:
        """Write the summary of a run with no plan, and raise: as infeasible, given a `cause`."""
        status = "infeasible" if cause else "stopped" if self.is_stopped else "stalled"
        summary: Summary = {"format": names.FORMAT, "status": status, "costs": {}}
        summary |= dict.fromkeys(("objective", "lower_bound", "gap", "emissions_t"))
        summary |= self._totals() | {
            "method": self._study.solve.method,
            "version": version("hpc-cep"),
        }
        if cause or read_json(self._folder / names.SUMMARY).get("objective") is None:
            with replacing_together(self._folder, names.RESULTS) as scratch:
                write_json(scratch / names.SUMMARY, summary | ({"cause": cause} if cause else {}))
        if cause:
            raise InfeasibleError(cause)
        if self.is_stopped:
            raise NoPlanError(
                "the limit was reached before a plan met the reliability targets; go on with "
                f"`hpc-cep resume {self._folder}`"
            )
        raise NoPlanError(
            "no plan was found that meets the reliability targets with room for sampling error, "
            "and none was ruled out. Add candidates, loosen the targets or the other limits, or "
            f"raise model.adequacy_samples. The rounds are in {self._folder}"
        )
