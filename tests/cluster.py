"""A real one-node Slurm, in namespaces of its own so that it touches nothing on the machine."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from support import BIN, wait_for

_PROGRAMS = "slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"
_COMMANDS = "cat /proc/[0-9]*/comm; true"
_SETTINGS = """\
ClusterName=test
SlurmctldHost=node(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
KillWait=10
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
NodeName=node NodeAddr=127.0.0.1 CPUs=8
PartitionName=all Nodes=node Default=YES
"""
_START = """
set -e
hostname node
echo 127.0.0.1 localhost node > hosts
mount --bind hosts /etc/hosts
mount -t tmpfs shm /dev/shm
ip link set lo up
ip address add 127.0.0.2/8 dev lo
touch isolated
munged --force --key-file=$PWD/key --socket=$PWD/munge.socket --pid-file=$PWD/munge.pid \
    --log-file=$PWD/munge.log --seed-file=$PWD/munge.seed
slurmctld -D > slurmctld.log 2>&1 &
slurmd -D > slurmd.log 2>&1 &
wait
"""


def obstacle():
    """Why a Slurm cannot be started here, if it cannot."""
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        return f"a one-node Slurm needs {', '.join(missing)}"
    if os.geteuid() or subprocess.run(["unshare", "--net", "--pid", "--fork", "true"]).returncode:
        return "a one-node Slurm needs root, and the right to make namespaces"
    return ""


@dataclass
class Cluster:
    pid: int
    env: dict

    def __call__(self, *words, cwd=None, env=None, check=True):
        inside = "nsenter", f"--target={self.pid}", "--net", "--uts", "--mount"
        inside += f"--pid=/proc/{self.pid}/ns/pid_for_children", f"--wdns={cwd or '/'}"
        done = subprocess.run(
            [*inside, *map(str, words)], env=self.env | (env or {}), text=True,
            capture_output=True, stdin=subprocess.DEVNULL, timeout=200,
        )  # fmt: skip
        assert not (check and done.returncode), done.stderr
        return done

    def job(self, job):
        words = self("scontrol", "--oneliner", "show", "job", job).stdout.split()
        return dict(word.partition("=")[::2] for word in words)

    def finish(self, job):
        """Wait for the job to end, and spare it the two minutes for which a requeue is held."""

        def ended():
            if (state := self.job(job))["Reason"] == "BeginTime":
                # The old step's daemon removes a socket of the new step's name as it ends.
                wait_for(lambda: "slurmstepd" not in self("sh", "-c", _COMMANDS).stdout)
                time.sleep(2)  # slurmd refuses a job in the second in which it was revoked
                self("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)
            return state["JobState"] not in ("PENDING", "RUNNING", "COMPLETING", "REQUEUED")

        wait_for(ended, 250)
        return self.job(job)


@contextmanager
def one_node():
    with TemporaryDirectory() as name:  # a short path, as sockets need
        home = Path(name)
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        (home / "slurm.conf").write_text(_SETTINGS.format(home=home))
        env = {**os.environ, "SLURM_CONF": f"{home}/slurm.conf"}
        env["PATH"] = f"{BIN}:{env['PATH']}"
        alone = "unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"
        first = subprocess.Popen([*alone, "bash", "-c", _START], cwd=home, env=env)
        try:
            wait_for((home / "isolated").exists, 30)
            cluster = Cluster(first.pid, env)
            wait_for(lambda: "idle\n" in cluster("sinfo", "-ho%T", check=False).stdout, 60)
            yield cluster
        finally:
            first.kill()
            first.wait()
