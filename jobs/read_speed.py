"""Time the reading of a MATPOWER case, and of copies of it side by side: read_speed.py CASE.m"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from hpc_cep.formats.matpower.script import parse_script
from hpc_cep.formats.study import read_study

BUS_COLUMNS = {"bus": [0], "gen": [0], "branch": [0, 1], "gencost": []}


def repeated(source: Path, copies: int) -> str:
    fields = parse_script(source.read_text(), source).fields
    text = f"mpc.baseMVA = {fields['baseMVA'].item()};\n"
    for table, columns in BUS_COLUMNS.items():
        offset = np.isin(np.arange(fields[table].shape[1]), columns) * fields["bus"][:, 0].max()
        rows = np.concatenate([fields[table] + copy * offset for copy in range(copies)]).tolist()
        body = "".join(" ".join(map(repr, row)) + ";\n" for row in rows)
        text += f"mpc.{table} = [\n{body}];\n"
    return text


def measure(path: Path) -> None:
    began = time.perf_counter()
    buses = read_study(path).case.count("buses")
    seconds = time.perf_counter() - began
    tracemalloc.start()
    read_study(path)
    print(
        f"{buses:7,} buses  {seconds:5.2f} s  {tracemalloc.get_traced_memory()[1] / 2**20:4.0f} MB"
    )
    tracemalloc.stop()


def main() -> None:
    source = Path(sys.argv[1])
    measure(source)
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            (Path(folder) / "case.m").write_text(repeated(source, copies))
            measure(Path(folder) / "case.m")


if __name__ == "__main__":
    main()
