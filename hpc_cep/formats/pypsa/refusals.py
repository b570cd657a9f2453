"""What would change PyPSA's optimum and is not modelled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_cep.formats.pypsa.network import Network

# With the values at which they change nothing.
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "generators": {"maintainable": False},
    "links": {"committable": False, "maintainable": False}
    | {f"delay{port}": 0.0 for port in ("", *range(2, 10))},
    "storage_units": {"sign": 1.0},
    "stores": {"sign": 1.0, "marginal_cost_quadratic": 0.0},
}


def refusals(network: Network) -> Iterator[str]:
    for name in sorted(network.other):
        if "risk" in name or "_pw" in name:
            yield f"{network.path}: {name} is not supported"
    for row in network.rows("processes"):
        yield f"{row.origin}: processes are not supported"
    for kind, attributes in _ATTRIBUTES.items():
        for row in network.rows(kind):
            for attribute, harmless in attributes.items():
                values = row.values(attribute, harmless)
                if not ((values == harmless) | (values != values)).all():
                    yield str(row.fault(attribute, "it is not supported"))
    for row in network.rows("transformers"):
        if row.fixed("phase_shift_min", 0.0) < row.fixed("phase_shift_max", 0.0):
            yield str(row.fault("phase_shift_max", "a variable phase shift is not supported"))
    for row in network.rows("buses"):
        for attribute in (
            a for a in row.component.static if a.startswith(("nom_min_", "nom_max_"))
        ):
            if np.isfinite(row.values(attribute, np.nan)).any():
                yield str(row.fault(attribute, "use a tech_capacity_expansion_limit instead"))
