"""The user's limits and the policies on energy, each as one or two `Limit`s."""

from collections.abc import Iterator

from hpc_cep.case.case import Case
from hpc_cep.case.limit import EXCESS, SHORTFALL, Limit, Term, is_given
from hpc_cep.case.policies import policy_limits
from hpc_cep.case.quantities import tables_of
from hpc_cep.case.selection import selected
from hpc_cep.case.years import years


def all_limits(case: Case) -> list[Limit]:
    """Return the policies' limits, then the user's ceilings, then the user's floors."""
    return [*policy_limits(case), *_user_limits(case)]


def terms_by_row(case: Case) -> list[list[Term]]:
    """Return, for each row of `limit_terms`, a term for each table in which it selects assets."""
    return [
        [
            Term(own.quantity, table, rows, own.factor)
            for table in tables_of(own.quantity, own.table)
            if len(rows := selected(case, table, own.name, own.where))
        ]
        for own in case.rows("limit_terms")
    ]


def _user_limits(case: Case) -> Iterator[Limit]:
    terms: list[list[Term]] = [[] for _ in range(case.count("limits"))]
    for row, own in zip(
        case.positions("limit_terms", "limit"), case.derived(terms_by_row), strict=True
    ):
        terms[row] += own
    for sign, column, slack in ((1, "at_most", EXCESS), (-1, "at_least", SHORTFALL)):
        for row, limit in enumerate(case.rows("limits")):
            if is_given(bound := getattr(limit, column)):
                is_soft = is_given(limit.penalty)
                on_average = limit.scope == "expectation" and case.count("scenarios") > 1
                yield Limit(
                    "limits", row, limit.name, f"limit {sign} {limit.name}", terms[row], limit.per,
                    bound, sign, on_average, limit.is_policy, slack * is_soft,
                    limit.penalty if is_soft else 0.0,
                )  # fmt: skip


def distinct_name(case: Case, limit: Limit) -> str:
    """Return a limit's name for results that list policies too, one of which may share it."""
    is_shared = limit.table == "limits" and limit.name in case.names("policies")
    return limit.name + " (limit)" * is_shared


def window_words(case: Case, per: str, window: slice) -> str:
    """Return a phrase such as " in step 'noon'" for a message, or "" if there is just one year."""
    if per == "step":
        return f" in step '{case.column('steps', 'name')[window.start]}'"
    own = case.derived(years)
    if per == "period":
        return f" in the period from step '{case.column('steps', 'name')[window.start]}'"
    return own.within(int(own.of_step[window.start])) if per == "year" else ""
