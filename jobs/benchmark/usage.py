"""Run `hpc-cep`, and write down each rank's CPU seconds, its peak memory and what it imported.

The first argument is the folder to write to. Given only one rank's file, this imports the same
modules, and prints the memory that they take.
"""

import atexit
import importlib
import json
import resource
import sys
from contextlib import suppress
from pathlib import Path

from hpc_cep import cli
from hpc_cep.runtime import launcher


def peak_mb() -> float:
    """Return this process's peak memory. `getrusage` may give that of its parent."""
    lines = Path("/proc/self/status").read_text(encoding="utf-8").splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def write(folder: Path) -> None:
    used = resource.getrusage(resource.RUSAGE_SELF)
    content = {"seconds": used.ru_utime + used.ru_stime, "mb": peak_mb(), "modules": [*sys.modules]}
    (folder / f"{launcher.launch().task}.json").write_text(json.dumps(content), encoding="utf-8")


def main() -> None:
    if (path := Path(sys.argv.pop(1))).is_file():
        cli._import_pyomo_lightly()
        for module in json.loads(path.read_bytes())["modules"]:
            with suppress(ImportError):  # some are made at run time
                importlib.import_module(module)
        print(peak_mb())
    else:
        path.mkdir(parents=True, exist_ok=True)
        atexit.register(write, path)
        cli.main()


if __name__ == "__main__":
    main()
