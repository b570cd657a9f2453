"""Kill runs at random moments, resume them on random rank counts, and see that nothing is lost.

Every method gets its share of the kills. Runs are also stopped by signals now and then, on top.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.results.audit import audit
from hpc_cep.results.names import SIDE_RUNS
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.shard_files import PATTERN, ShardFiles
from hpc_cep.settings import METHOD_NAMES

CONFIGS = Path(__file__).parents[1] / "configs"
_EXAMPLES = {
    "mcts": "siting-39",
    "ccg": "robust-14",
    "surrogate": "robust-14",
    "gradient": "emissions-14",
    "admm": "multi-area",
}
SOLVING = [method for method in METHOD_NAMES if method != "auto"]
_MOMENTS = {
    "starting": 1,
    "solving": 5,
    "writing shards": 2,
    "writing a checkpoint": 2,
    "writing results": 1,
}
_SCRATCH = {
    "writing shards": PATTERN,
    "writing a checkpoint": "checkpoint.h5.part",
    "writing results": "results.part",
}
_LONGEST_SECONDS, _ENDING_SECONDS = 1800, 30
_SIGNAL_CHANCE = 0.3


def require(holds: object, what: str) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {what}")


def _with_side_runs(folder: Path) -> list[Path]:
    return [folder, *(folder / name for name in SIDE_RUNS)]


def _written_at(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


class Job:
    """One invocation, whose ranks note their process ids as they start."""

    def __init__(self, words: Sequence[object], folder: Path, ranks: int) -> None:
        self._pids, self._ranks = folder.with_suffix(".pids"), ranks
        self._pids.write_text("", encoding="utf-8")
        self.began, self.output = time.time(), folder.with_suffix(".out")
        launcher = os.environ.get("HPC_CEP_TEST_MPIEXEC", Path(sys.executable).parent / "mpiexec")
        noting = "sh", "-c", 'echo $$ >> "$0"; exec "$@"', self._pids
        command = launcher, "-n", ranks, *noting, sys.executable, "-m", "hpc_cep", *words
        with self.output.open("a", encoding="utf-8") as output:
            self.process = subprocess.Popen(
                [*map(str, command), "--out", folder, "--resume"], stdin=subprocess.DEVNULL,
                stdout=output, stderr=output,
                env=os.environ | {"MPIEXEC_TIMEOUT": str(_LONGEST_SECONDS)},
            )  # fmt: skip

    def pids(self) -> list[int]:
        self.until(lambda: len(self._pids.read_text(encoding="utf-8").split()) == self._ranks)
        return [int(pid) for pid in self._pids.read_text(encoding="utf-8").split()]

    def until(self, ready: Callable[[], object]) -> bool:
        """False if the job ended first."""
        while self.process.poll() is None:
            if ready():
                return True
            time.sleep(0.001)
        return False

    def has_written(self, path: Path) -> bool:
        return _written_at(path) > self.began

    def send(self, number: int, pids: Sequence[int]) -> None:
        for pid in pids if self.process.poll() is None else ():
            with suppress(ProcessLookupError):
                os.kill(pid, number)


def _saved(path: Path) -> dict[str, Any]:
    """Read a checkpoint and all its shards, which must be whole whenever the job is stopped."""
    files = ShardFiles(Communicator(), path.parent)
    content = checkpoint.with_shards(checkpoint.read_file(path), files)
    require(not content["lost"], f"{path} needs {content['lost']}, which is missing or damaged")
    shards = [shard for own in content["batches"] for shard in own.value.fetch().values()]
    return content | {"cuts": np.concatenate([[], *(shard["intercept"] for shard in shards)])}


class Ledger:
    """The last checkpoint seen in each folder of a run. Each must build on the one before."""

    def __init__(self, folder: Path) -> None:
        self._folders, self.seen = _with_side_runs(folder), dict[Path, dict[str, Any]]()

    def look(self) -> None:
        for folder in self._folders:
            if (path := folder / "checkpoint.h5").exists() or folder in self.seen:
                now = _saved(path)
                self._compare(self.seen.get(folder, now), now, path)
                self.seen[folder] = now

    def check_results(self) -> None:
        """Results that are there at all pass the audit."""
        for folder in self._folders:
            if (folder / "summary.json").exists():
                require(not audit(folder).violations, f"{folder} holds results that do not agree")

    def check_ending(self, other: "Ledger") -> None:
        """Its results keep the last checkpoint's bounds, and agree with the `other` run's."""
        for ours, theirs in zip(self._folders, other._folders, strict=True):
            if not theirs.exists():
                continue
            one, two = (json.loads((f / "summary.json").read_bytes()) for f in (ours, theirs))
            saved, rounding = self.seen[ours], 1e-7 * abs(two["objective"])
            require(one["status"] == two["status"], f"{ours} ended {one['status']}")
            require(one["objective"] <= saved["upper"] + rounding, f"{ours} lost a plan")
            require(one["lower_bound"] >= saved["lower"] - rounding, f"{ours} lost a bound")
            lower, upper = (
                max(one["lower_bound"], two["lower_bound"]),
                min(one["objective"], two["objective"]),
            )
            require(lower <= upper + rounding, f"{ours} and {theirs} bound different optima")

    @staticmethod
    def _compare(before: dict[str, Any], now: dict[str, Any], path: Path) -> None:
        rounding = 1e-9 * abs(np.nan_to_num(before["lower"], neginf=0.0))
        require(now["lower"] >= before["lower"] - rounding, f"{path} lost a bound")
        require(now["upper"] <= before["upper"], f"{path} lost a plan")
        if now["upper"] == before["upper"] < np.inf:
            same = np.array_equal(now["incumbent"], before["incumbent"])
            require(same, f"{path} changed its plan")
        for key in ("history", "cuts"):
            kept = now[key][: len(before[key])]
            require(np.array_equal(kept, before[key]), f"{path} lost some of its {key}")


@dataclass
class Trial:
    """One method on one study, and the kills that it has had, by moment."""

    words: Sequence[object]
    folder: Path
    most_ranks: int
    rng: random.Random
    counts: Counter[str]

    def run(self, kills: int) -> None:
        whole = self.folder / "uninterrupted"
        job = Job(self.words, whole, 2)
        job.until(lambda: job.has_written(whole / "progress.csv"))
        self._starting = time.time() - job.began
        require(job.process.wait() == 0, f"the uninterrupted run failed; see {job.output}")
        self._solving = time.time() - job.began - self._starting
        # The first kill is always in a checkpoint write, so that even a short trial has one.
        has_shards = any(whole.glob(PATTERN))
        chances = [own * (has_shards or name != "writing shards") for name, own in _MOMENTS.items()]
        moments = self.rng.choices(list(_MOMENTS), chances, k=kills - 1)
        moments.append("writing a checkpoint")
        while moments:
            self.counts["runs"] += 1
            require(self.counts["runs"] <= 5 * kills + 5, "the runs end before they can be killed")
            self._carry_through(self.folder / f"run{self.counts['runs']}", moments, Ledger(whole))

    def _carry_through(self, folder: Path, moments: list[str], uninterrupted: Ledger) -> None:
        """Invoke one run until it ends, using up the `moments` at which it is killed."""
        ledger, exit_code = Ledger(folder), None
        while exit_code != 0:
            job = Job(self.words, folder, self.rng.randint(1, self.most_ranks))
            if moments and self.rng.random() < _SIGNAL_CHANCE:
                exit_code = self._signal(job, folder)
            elif moments and self._kill(job, folder, moments[-1], ledger):
                self.counts[moments.pop()] += 1
                exit_code = None
            else:
                exit_code = job.process.wait()
                require(exit_code == 0, f"a resume exited with {exit_code}; see {job.output}")
            ledger.look()
            ledger.check_results()
        ledger.check_ending(uninterrupted)

    def _signal(self, job: Job, folder: Path) -> int:
        self._reach(job, folder, "solving")
        job.send(self.rng.choice([signal.SIGUSR1, signal.SIGTERM]), [self.rng.choice(job.pids())])
        exit_code = job.process.wait(_ENDING_SECONDS)
        require(exit_code in (0, 75), f"a signal gave exit code {exit_code}; see {job.output}")
        self.counts["signals"] += exit_code == 75
        return exit_code

    def _kill(self, job: Job, folder: Path, moment: str, ledger: Ledger) -> bool:
        """Kill one rank, or all as a dead node would. False if the run ended before the moment."""
        pids = job.pids()
        while self._reach(job, folder, moment):
            job.send(signal.SIGSTOP, pids)
            time.sleep(0.05)
            if moment not in _SCRATCH or self._in_write(job, folder, moment):
                ledger.look()
                one = moment not in _SCRATCH and self.rng.random() < 0.5
                job.send(signal.SIGKILL, [self.rng.choice(pids)] if one else pids)
                job.send(signal.SIGCONT, pids)
                return job.process.wait(_ENDING_SECONDS) != 0
            job.send(signal.SIGCONT, pids)
        return False

    def _reach(self, job: Job, folder: Path, moment: str) -> bool:
        if moment == "starting":
            at = job.began + self.rng.uniform(0, self._starting)
            return job.until(lambda: time.time() > at)
        job.until(lambda: job.has_written(folder / "progress.csv"))
        if moment != "writing results":
            at = time.time() + self.rng.uniform(0, self._solving / 4)
            job.until(lambda: time.time() > at)
        if moment in _SCRATCH:
            job.until(lambda: self._in_write(job, folder, moment))
            time.sleep(self.rng.uniform(0, 0.003))
        return job.process.poll() is None

    @staticmethod
    def _in_write(job: Job, folder: Path, moment: str) -> bool:
        """Shards are being written if a file of them is newer than the checkpoint beside it."""
        for own in _with_side_runs(folder):
            since = _written_at(own / checkpoint.CURRENT) if moment == "writing shards" else 0
            if any(_written_at(p) > max(since, job.began) for p in own.glob(_SCRATCH[moment])):
                return True
        return False


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for the runs")
    parser.add_argument("--study", type=Path, help="otherwise an example that suits each method")
    parser.add_argument("--methods", nargs="+", default=SOLVING, choices=SOLVING)
    parser.add_argument("--kills", type=int, default=50, help="over all methods")
    parser.add_argument("--most-ranks", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    if given.out.exists() or given.kills < len(given.methods):
        parser.error("name a new folder, and at least one kill for each method")
    for number, method in enumerate(given.methods):
        (folder := given.out / method).mkdir(parents=True)
        study = given.study or CONFIGS / _EXAMPLES.get(method, "quickstart")
        words = "run", study, "--method", method
        trial = Trial(
            words, folder, given.most_ranks, random.Random(given.seed + number), Counter()
        )
        trial.run(len(range(number, given.kills, len(given.methods))))
        kills = ", ".join(f"{trial.counts[moment]} {moment}" for moment in _MOMENTS)
        runs, signals = trial.counts["runs"], trial.counts["signals"]
        print(f"{method}: nothing lost in {runs} runs. Kills: {kills}. Signals: {signals}.")


if __name__ == "__main__":
    main()
