"""The program, started as a user would start it."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def summary_of(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / "summary.json").read_text()))


def timed(*words: object, ranks: int = 2, seconds: float = 900, check: bool = True) -> float:
    """Its wall time. It is ended after so many `seconds`."""
    launcher = Path(sys.executable).parent / "mpiexec"
    command = [
        str(word) for word in (launcher, "-n", ranks, sys.executable, "-m", "hpc_cep", *words)
    ]
    began = time.monotonic()
    done = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    if check and done.returncode:
        sys.exit(done.stderr)
    return time.monotonic() - began
