"""The keys under [time], which shorten a study's series, and the way back to the full series."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import inf

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case, CheckedStudy, FullSeries, profiles_used
from hpc_cep.case.commitment import committed, has_call_limit, has_integer_operation
from hpc_cep.case.profiles import Profiles, sources
from hpc_cep.case.years import is_dated
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats.study_file import TimeSettings
from hpc_cep.prepare.days import in_periods, select_days, with_total_hours
from hpc_cep.prepare.periods import representative, with_note_of
from hpc_cep.prepare.states import system_states
from hpc_cep.prepare.years import over_years

_TIME_TABLES = "steps", "calendar", "transitions"
REFINEMENT_KEYS = "refine", "tolerance", "max_representative"


def in_time(case: Case, yearly: Mapping[str, list[str]], time: TimeSettings, source: str) -> Case:
    """Return the case as [time] leaves it, laid out over its years."""
    refuse([f"{source}, key time.{key}: {cause}" for key, cause in _refinement_faults(time)])
    return over_years(_shortened(case, time, source), yearly, time.load_growth, source)


def full_series(
    case: Case, yearly: Mapping[str, list[str]], time: TimeSettings
) -> FullSeries | None:
    """Return what `over_full_series` needs of a case, or None if [time] keeps all its steps."""
    if time.days is None and time.representative is None and time.states is None:
        return None
    return FullSeries(case, yearly, time.model_dump(exclude_defaults=True))


def time_keys(study: CheckedStudy) -> TimeSettings:
    """Return the keys under [time] of a study that has kept its full series, or else defaults."""
    return TimeSettings.model_validate({} if study.full is None else study.full.time)


def period_days(study: CheckedStudy) -> int:
    """Return the days in each of a study's representative periods."""
    return time_keys(study).period_days or 1


def over_full_series(study: CheckedStudy, chosen_days: bool = False) -> Case:
    """Return the study's case with every step that it was given, in order.

    With `chosen_days`, `time.days` still applies: those are what representative periods stand for.
    """
    if (full := study.full) is None:
        return study.case
    time = time_keys(study)
    undone = ["states", "representative", *["days"] * (not chosen_days)]
    undone += ["period_days"] * bool(time.representative)
    whole = _shortened(full.case, time.model_copy(update=dict.fromkeys(undone)), study.source)
    return _on_steps_of(study, over_years(whole, full.yearly, time.load_growth, study.source))


def with_representatives(study: CheckedStudy, stands_for: Ints) -> Case:
    """Return the study's case on other representative periods: for each period, `stands_for`.

    If each stands for itself, that is the full series, in one piece unless `_needs_periods`.
    """
    assert study.full is not None
    if len(set(stands_for)) == len(stands_for) and not _needs_periods(study.case):
        return with_note_of(over_full_series(study, chosen_days=True), study.full.case)
    time = time_keys(study)
    other = _shortened(study.full.case, time, study.source, stands_for)
    other = over_years(other, study.full.yearly, time.load_growth, study.source)
    return with_note_of(_on_steps_of(study, other), other)


def _needs_periods(case: Case) -> bool:
    """Return whether the case has rules for each period, or would be too slow in one piece."""
    limited = case.is_given("generators", "max_mean_output").any() or has_call_limit(case).any()
    limited |= "period" in case.column("limits", "per")
    return bool(limited or len(committed(case)) or has_integer_operation(case))


def _on_steps_of(study: CheckedStudy, whole: Case) -> Case:
    """Return the study's case with the steps, calendar and profiles of `whole`."""
    tables = {**study.case.tables, **{name: whole.tables[name] for name in _TIME_TABLES}}
    constant = {name: v for name, v in sources(study.case.profiles).items() if v.shape[1] == 1}
    case = replace(
        study.case, tables=tables, profiles=Profiles({**constant, **sources(whole.profiles)})
    )
    # A constraint that was added in Python may have values for the kept steps only.
    for name in sorted(profiles_used(tables) - case.profiles.keys()):
        raise InputError(f"the profile '{name}' has no values for the steps that [time] leaves out")
    return case


def _shortened(case: Case, time: TimeSettings, source: str, stands_for: Ints | None = None) -> Case:
    """Return the case with its days chosen, clustered, cut into periods or reweighted by [time]."""
    shifted = case.column("scenarios", "shift_days").any()
    reordered = time.days or time.representative or time.states or shifted
    if is_dated(case) and (reordered or time.total_hours):
        raise InputError(
            f"{source}: time.days, representative, states, total_hours and shift_days work on one "
            "year's steps, so leave the steps' year blank"
        )
    if case.count("transitions") and (reordered or time.period_days):
        raise InputError(f"{source}: system states have no days to choose, cluster or shift")
    if time.states is not None and time.representative is not None:
        raise InputError(f"{source}, key time.states: choose either this or time.representative")
    case = select_days(case, time.days, source)
    if time.representative is not None:
        case = representative(case, time.representative, time.period_days or 1, source, stands_for)
    elif time.period_days is not None:
        case = in_periods(case, time.period_days, source)
    if time.states is not None:
        case = system_states(case, time.states, source)
    return case if time.total_hours is None else with_total_hours(case, time.total_hours)


def _refinement_faults(time: TimeSettings) -> Iterator[tuple[str, str]]:
    """Yield each key of refinement that is given in vain or cannot be met, and why."""
    given = time.model_dump(exclude_defaults=True)
    for key in (key for key in REFINEMENT_KEYS if key in given):
        if time.representative is None:
            yield key, "it needs time.representative"
        elif key != "refine" and time.refine is False:
            yield key, "time.refine is false, so it has no effect"
    if (time.max_representative or inf) < (time.representative or 0):
        yield "max_representative", "it is below time.representative"
