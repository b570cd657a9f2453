"""The case against which flexible tranches are measured."""

from dataclasses import replace

from hpc_cep.case.case import Case


def has_flexible_tranches(case: Case) -> bool:
    return bool((case.column("tranches", "min_service") < 1).any())


def with_firm_loads(case: Case) -> Case:
    tranches = case.tables["tranches"].assign(min_service=1.0)
    return replace(case, tables={**case.tables, "tranches": tranches})
