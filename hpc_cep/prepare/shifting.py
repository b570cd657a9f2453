"""The two cases against which shifting for emissions is measured."""

from dataclasses import replace

from hpc_cep.case.case import Case


def without_shifting(case: Case) -> Case:
    loads = case.tables["shiftable_loads"].assign(max_sites=0.0)
    return replace(case, tables={**case.tables, "shiftable_loads": loads})


def at_least_cost(case: Case) -> Case:
    """No shifting, and of all costs only those that the cost cap counts."""
    weight = case.column("steps", "weight_hours")  # a step with none would have no least cost
    tables = {
        **without_shifting(case).tables,
        "generators": case.tables["generators"].assign(quadratic_cost=0.0, constant_cost=0.0),
        "steps": case.tables["steps"].assign(weight_hours=weight + (weight == 0)),
        "links": case.tables["links"].assign(marginal_cost=0.0, quadratic_cost=0.0),
    }
    settings = case.settings.model_copy(update={"objective": "cost"})
    return replace(case, tables=tables, settings=settings)
