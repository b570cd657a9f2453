"""Timed runs of hpc_cep and its peers, one at a time. Each is kept, and not repeated."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

HERE = Path(__file__).parent
_LONGEST_SECONDS, _GRACE_SECONDS, _SAMPLE_SECONDS = 3600, 60, 0.5
_NUMBER = r"(-?[\d.]+|-?inf)"


@dataclass(frozen=True)
class Case:
    """An expansion of RTS-GMLC, as `cases.py` writes it."""

    days: int
    scenarios: int = 1
    modular: bool = False

    @property
    def name(self) -> str:
        return f"{self.days}d-{self.scenarios}s" + "-modular" * self.modular

    @property
    def recipe(self) -> list[object]:
        options = "--days", self.days, "--scenarios", self.scenarios
        return ["cases.py", *options, *["--modular"] * self.modular]


@dataclass(frozen=True)
class Synthetic:
    """A study that `families.py` writes."""

    family: str
    size: int
    days: int
    hours: int
    seed: int = 0
    weather_years: int = 1

    @property
    def name(self) -> str:
        name = f"{self.family}-{self.size}z-{self.days}d-{self.hours}h-seed{self.seed}"
        return name + f"-{self.weather_years}y" * (self.weather_years > 1)

    @property
    def recipe(self) -> list[object]:
        pairs = ((f"--{key.replace('_', '-')}", own) for key, own in [*asdict(self).items()][1:])
        options = (word for pair in pairs for word in pair)
        return ["families.py", self.family, *options]


@dataclass(frozen=True)
class Tree:
    """RTS-GMLC over four years on a scenario tree, as `trees.py` writes it."""

    leaves: int
    days: int
    modular: bool = False

    @property
    def name(self) -> str:
        return f"tree-{self.leaves}l-{self.days}d" + "-whole" * self.modular

    @property
    def recipe(self) -> list[object]:
        options = "--leaves", self.leaves, "--days", self.days
        return ["trees.py", *options, *["--whole"] * self.modular]


@dataclass(frozen=True)
class Grid:
    """A study on a large grid, as `grids.py` writes it from the `source`. `secure` adds N-1."""

    family: str
    source: Path
    days: int = 7
    seed: int = 0
    secure: bool = False

    @property
    def name(self) -> str:
        return f"{self.family}-{self.days}d-seed{self.seed}" + "-secure" * self.secure

    @property
    def recipe(self) -> list[object]:
        options = "--days", self.days, "--seed", self.seed
        return ["grids.py", self.family, self.source.resolve(), *options]


Input = Case | Synthetic | Tree | Grid | Path
"""A path is a PyPSA network or a study as it stands."""


class RunFailed(SystemExit):
    """Raised if a command ends with an error before its time is up."""


@dataclass
class Run:
    """A timed run. `seconds` is the process's wall time, at which an unfinished run was stopped."""

    seconds: float
    peak_mb: float
    finished: bool
    lower_bound: float | None = None
    objective: float | None = None
    progress: list[list[float | None]] = field(default_factory=list)
    method: str = ""
    name: str = ""
    limit: float = _LONGEST_SECONDS
    """The time that the run was given. With more, an unfinished run is worth repeating."""

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None or self.objective is None:
            return None
        return (self.objective - self.lower_bound) / abs(self.objective)


class Bench:
    def __init__(self, rts_gmlc: Path, folder: Path) -> None:
        self._rts_gmlc, self.folder = rts_gmlc.resolve(), folder.resolve()
        folder.mkdir(parents=True, exist_ok=True)

    def ours(
        self,
        case: Input,
        gap: float,
        method: str = "auto",
        ranks: int = 2,
        again: int = 0,
        seconds: float = _LONGEST_SECONDS - 100,
        relaxation: str = "auto",
        priced: bool = False,
        spokes: Sequence[str] = (),
        seed: int = 0,
    ) -> Run:
        """Time hpc_cep, and verify its plan if it has one. No `spokes` means the default ones."""

        def measure(name: str) -> Run:
            out = self._fresh(name)
            words = ["run", self._file(case), "--out", out, "--gap", gap, "--method", method]
            words += ["--time-limit", seconds, "--set", f"solve.relaxation={relaxation!r}"]
            words += ["--set", f"solve.shadow_prices={str(priced).lower()}"]
            words += ["--set", f"solve.spokes={list(spokes)}"] * bool(spokes)
            words += ["--set", f"solve.seed={seed}"] * bool(seed)
            command = [*_launcher(ranks), "-m", "hpc_cep", *words]
            timed = self._timed(name, command, seconds + _GRACE_SECONDS, may_fail=True)
            if not (out / "summary.json").exists():
                if timed.seconds < seconds:
                    raise RunFailed(f"{name} failed; see {self.folder / name}.log")
                return replace(timed, finished=False)
            summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
            if summary["objective"] is not None:
                self._timed(f"{name}-verify", [sys.executable, "-m", "hpc_cep", "verify", out])
            rows = (out / "progress.csv").read_text(encoding="utf-8").splitlines()[1:]
            return Run(
                timed.seconds, summary["peak_mb"], summary["status"] == "optimal",
                summary["lower_bound"], summary["objective"],
                [[float(cell) if cell else None for cell in row.split(",")[1:]] for row in rows],
                summary["method"],
            )  # fmt: skip

        name = case.parent.name if isinstance(case, Path) and case.stem == "study" else case.name
        name += f"-{method}-{gap}-on-{ranks}" + f"-{relaxation}" * (relaxation != "auto")
        name = "-".join([name, *spokes]) + "-priced" * priced + "-again" * again
        name += f"-seed{seed}" * bool(seed)
        return replace(self._once(name, measure, seconds), name=name)

    def evaluation(self, run: Run, samples: int) -> Run:
        """Time `evaluate` on the plan of one of our runs, on two ranks."""
        words = ["-m", "hpc_cep", "evaluate", self.folder / run.name, "--samples", samples]
        name = f"{run.name}-evaluate-{samples}"
        return self._once(name, lambda own: self._timed(own, [*_launcher(2), *words]))

    def pypsa(self, case: Input, seconds: float = _LONGEST_SECONDS) -> Run:
        """Time PyPSA. On a MILP, HiGHS itself gets `seconds`, so that it ends with its bounds."""
        modular = isinstance(case, Case) and case.modular

        def measure(name: str) -> Run:
            words = [sys.executable, HERE / "pypsa_peer.py", self._file(case), "--seconds", seconds]
            words += ["--log", self.folder / f"{name}-highs.log"]
            run = self._timed(name, words, seconds * (1.5 if modular else 1), may_stop=True)
            if run.finished:
                bounds = json.loads(self._output(name).splitlines()[-1])
                run.lower_bound, run.objective = bounds["lower_bound"], bounds["objective"]
            return run

        return self._once(f"{case.name}-pypsa", measure)

    def stock_mpi_sppy(self, case: Case | Tree, gap: float, seconds: float) -> Run:
        """Time stock mpi-sppy, with a rank for its hub and one for each of its two spokes."""
        # A scenario's MILP may be off by a quarter of the gap, as our integer masters are.
        solver = f"mip_rel_gap={gap / 4}" if case.modular else "solver=hipo run_crossover=off"
        # On a tree, a variable's cost depends on its year and its unit, so no one rho suits all.
        rho = ["--sep-rho"] if isinstance(case, Tree) else ["--default-rho", 300]

        def measure(name: str) -> Run:
            run = self._timed(name, [
                *_launcher(3), "-u", "-m", "mpi4py", "-m", "mpisppy.generic_cylinders",
                "--module-name", "hpc_cep.scenario_creator", "--study", self._file(case),
                "--solver-name", "appsi_highs", "--solver-options", solver,
                "--max-solver-threads", 1, "--linearize-proximal-terms", *rho,
                "--max-iterations", 10_000, "--lagrangian", "--xhatshuffle", "--rel-gap", gap,
            ], seconds, may_stop=True)  # fmt: skip
            for bounds in re.findall(rf"{_NUMBER} +{_NUMBER} +\S+% ", self._output(name))[-1:]:
                run.lower_bound, run.objective = (None if "inf" in b else float(b) for b in bounds)
            # It also ends once the scenarios agree, whatever its gap.
            return replace(run, finished=run.finished and run.gap is not None and run.gap <= gap)

        return self._once(f"{case.name}-mpi-sppy", measure, seconds)

    def observed(
        self,
        script: str,
        case: Input,
        ranks: int,
        flags: Sequence[str] = (),
        options: Sequence[str] = (),
    ) -> Path:
        """Run hpc_cep within a `script` that writes a file for each rank, and return their folder.

        `flags` are the script's, and `options` those of `hpc-cep run`.
        """
        words = [script[:-3], self._file(case).stem, f"on-{ranks}", *flags, *options]
        name = re.sub(r"\W+", "-", " ".join(words))
        if not (folder := self.folder / name).exists():
            scratch = self._fresh(f"{name}.part")
            run = "run", self._file(case), "--out", scratch / "run", *options
            command = [*_launcher(ranks), HERE / script, *flags, scratch, *run]
            self._timed(name, command, may_fail=bool(flags))
            scratch.rename(folder)
        return folder

    def imports_mb(self, usage: Path) -> float:
        """Return the memory that a rank's imports take, given its file from `usage.py`."""
        self._timed("imports", [sys.executable, HERE / "usage.py", usage])
        return float(self._output("imports").split()[-1])

    def _file(self, case: Input) -> Path:
        if isinstance(case, Path):
            return case.resolve()
        suffix = "" if isinstance(case, Tree) else ".nc"
        suffix = ".toml" if isinstance(case, Grid) and case.secure else suffix
        if not (path := self.folder / f"{case.name}{suffix}").exists():
            scratch, (script, *options) = self.folder / f"{case.name}.part{suffix}", case.recipe
            words = [sys.executable, HERE / str(script), self._rts_gmlc, scratch, *options]
            self._timed(case.name, words)
            scratch.rename(path)
        return path

    def _fresh(self, name: str) -> Path:
        """Return the directory for a run, without what an interrupted try left in it."""
        shutil.rmtree(self.folder / name, ignore_errors=True)
        return self.folder / name

    def _once(self, name: str, measure: Callable[[str], Run], seconds: float = 0.0) -> Run:
        """Return the run that is kept, unless that is unfinished and had less than `seconds`."""
        if (path := self.folder / f"{name}.json").exists():
            run = Run(**json.loads(path.read_text(encoding="utf-8")))
            if run.finished or run.limit >= seconds:
                return run
        run = replace(measure(name), limit=seconds)
        path.write_text(json.dumps(asdict(run)), encoding="utf-8")
        return run

    def _output(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(encoding="utf-8")

    def _timed(
        self,
        name: str,
        words: Sequence[object],
        seconds: float = _LONGEST_SECONDS,
        may_stop: bool = False,
        may_fail: bool = False,
    ) -> Run:
        """Run and time a command. The memory is the sum of its processes' peaks."""
        log, began = self.folder / f"{name}.log", time.monotonic()
        with log.open("w", encoding="utf-8") as output:
            process = subprocess.Popen(
                [str(word) for word in words], stdin=subprocess.DEVNULL, stdout=output,
                stderr=subprocess.STDOUT, cwd=self.folder,
                env=os.environ | {"MPIEXEC_TIMEOUT": str(int(seconds) + 10)},
            )  # fmt: skip
        timer, memory = threading.Timer(seconds, process.terminate), PeakMemory(process.pid)
        timer.start()
        memory.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
            memory.done.set()
        took, process.returncode = time.monotonic() - began, os.waitstatus_to_exitcode(status)
        stopped = (may_stop or may_fail) and took >= seconds
        if process.returncode and not (stopped or may_fail):
            raise RunFailed(f"{name} failed; see {log}")
        print(f"{name}: {took:.1f} s{', stopped' * stopped}", file=sys.stderr, flush=True)
        return Run(min(took, seconds), max(usage.ru_maxrss / 1024, memory.mb), not stopped)


class PeakMemory(threading.Thread):
    """Samples the peaks of a process and its descendants from Linux's /proc, until `done`."""

    def __init__(self, process: int) -> None:
        super().__init__(daemon=True)
        self._process, self.done, self.mb = process, threading.Event(), 0.0

    def run(self) -> None:
        while not self.done.wait(_SAMPLE_SECONDS):
            self.mb = max(self.mb, self._peaks_mb(self._process))

    def _peaks_mb(self, process: int) -> float:
        folder = Path(f"/proc/{process}")
        try:
            peak = re.findall(r"VmHWM:\s+(\d+) kB", (folder / "status").read_text())
            children = " ".join(own.read_text() for own in folder.glob("task/*/children")).split()
        except OSError:  # it has just ended
            return 0.0
        return sum(map(int, peak)) / 1024 + sum(self._peaks_mb(int(own)) for own in children)


def _launcher(ranks: int) -> list[object]:
    return [Path(sys.executable).parent / "mpiexec", "-n", ranks, sys.executable]
