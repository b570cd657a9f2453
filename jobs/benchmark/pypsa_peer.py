"""Solve a network with PyPSA and HiGHS's HiPO on all cores, and print the outcome as JSON."""

import argparse
import json
import logging
import os
from math import isfinite
from pathlib import Path

import pypsa


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--seconds", type=float, default=1e9, help="for HiGHS, with whole units")
    parser.add_argument("--log", type=Path, help="a file for HiGHS's log")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    network = pypsa.Network(given.network)
    whole = bool(network.lines["s_nom_mod"].any())
    options: dict[str, object] = {"threads": given.threads, "log_to_console": False}
    options |= {"parallel": "on" if given.threads > 1 else "off"}
    if whole:
        options |= {"mip_lp_solver": "hipo", "mip_rel_gap": 0.0, "time_limit": given.seconds}
    else:
        options |= {"solver": "hipo", "run_crossover": "off"}
    _, condition = network.optimize(
        solver_name="highs", solver_options=options, io_api="direct", log_fn=given.log,
        include_objective_constant=False,
    )  # fmt: skip
    # Without its constant, PyPSA's objective charges for the lines that already exist.
    lines = network.lines.groupby("name").first()
    existing, info = lines["capital_cost"] @ lines["s_nom"], network.model.solver_model.getInfo()
    upper = info.objective_function_value - existing
    lower = info.mip_dual_bound - existing if whole else upper
    if not whole and condition != "optimal":
        raise SystemExit(f"PyPSA ended with '{condition}'")
    bounds = {"objective": upper, "lower_bound": lower}
    print(json.dumps({name: value if isfinite(value) else None for name, value in bounds.items()}))


if __name__ == "__main__":
    main()
