"""A real Slurm of one or two nodes, in namespaces of its own: it touches nothing on the machine.

Each node has its own slurmd, host name, network stack and shared memory, and a virtual wire joins
them. Jobs in the partition `urgent` pre-empt the others, with no grace time.
"""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from mpi4py import MPI
from support import BIN, wait_for

_PROGRAMS = "slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"
_COMMANDS = "cat /proc/[0-9]*/comm; true"
_POLL_SECONDS = 0.2  # each question to Slurm starts processes, which take time from the jobs
CPUS = 8
_SETTINGS = """\
ClusterName=test
SlurmctldHost=node(10.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
SlurmdLogFile={home}/%n.log
TmpFS={home}/tmp-%n
ProctrackType={tracking}
TaskPlugin=task/none
KillWait=10
MaxArraySize={array_size}
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={names} NodeAddr={addresses} CPUs={cpus} RealMemory=16000
PartitionName=all Nodes=ALL Default=YES
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
_START = r"""
set -e
printf '127.0.0.1 localhost\n10.0.0.1 node\n10.0.0.2 other\n' > hosts
mount --bind hosts /etc/hosts
# MPI looks for the node's network devices in /sys.
become='hostname $0 && mount -t tmpfs shm /dev/shm &&
    mkdir tmp-$0 sys-$0 && mount -t sysfs sysfs sys-$0 &&
    for net in class/net devices/virtual/net; do mount --bind sys-$0/$net /sys/$net; done &&
    ip address add $1/24 dev $0 && ip link set $0 up && ip link set lo up'
ip link add node type veth peer name other
sh -c "$become" node 10.0.0.1
touch isolated
munged --force --key-file=$PWD/key --socket=$PWD/munge.socket --pid-file=$PWD/munge.pid \
    --log-file=$PWD/munge.log --seed-file=$PWD/munge.seed
if (($0 == 2)); then
    unshare --net --uts --ipc --mount sleep infinity &
    until [ "$(cat /proc/$!/comm)" = sleep ]; do sleep 0.05; done
    ip link set other netns $!
    on_other=(nsenter --target $! --net --uts --ipc --mount --wdns="$PWD")
    "${on_other[@]}" sh -c "$become && mount -t tmpfs local local" other 10.0.0.2
    "${on_other[@]}" slurmd -D > /dev/null 2>&1 &
else
    ip link set other up
fi
slurmctld -D > slurmctld.log 2>&1 &
slurmd -D > /dev/null 2>&1 &
wait
"""


def obstacle():
    """Why a Slurm cannot be started here, if it cannot."""
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        return f"a private Slurm needs {', '.join(missing)}"
    if os.geteuid() or subprocess.run(["unshare", "--net", "--pid", "--fork", "true"]).returncode:
        return "a private Slurm needs root, and the right to make namespaces"
    return ""


@dataclass
class Cluster:
    pid: int
    env: dict
    local: Path
    """A folder whose contents only the first node sees."""

    def __call__(self, *words, cwd=None, env=None, check=True):
        inside = "nsenter", f"--target={self.pid}", "--net", "--uts", "--ipc", "--mount"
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

        wait_for(ended, 250, _POLL_SECONDS)
        return self.job(job)

    def require_plugin(self):
        """Skip the test if srun cannot start the ranks of the MPI in use."""
        probe = "srun", "--mpi=pmix", "true"
        if MPI.get_vendor()[0] == "Open MPI" and self(*probe, check=False).returncode:
            pytest.skip("this Slurm finds no PMIx library")

    def drain(self, seconds=250):
        """Wait until no job is left."""
        wait_for(lambda: not self("squeue", "--noheader").stdout, seconds, _POLL_SECONDS)


@contextmanager
def private_slurm(nodes=1, tracking="proctrack/linuxproc", array_size=1001):
    with TemporaryDirectory() as name:  # a short path, as sockets need
        home = Path(name)
        (home / "local").mkdir()
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        settings = _SETTINGS.format(
            home=home, tracking=tracking, array_size=array_size, cpus=CPUS,
            names=",".join(["node", "other"][:nodes]), addresses=f"10.0.0.[1-{nodes}]",
        )  # fmt: skip
        (home / "slurm.conf").write_text(settings)
        env = {name: text for name, text in os.environ.items() if not name.startswith("HYDRA_")}
        env["SLURM_CONF"] = f"{home}/slurm.conf"
        env["PATH"] = f"{BIN}:{env['PATH']}"
        alone = "--net", "--uts", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"
        start = "unshare", *alone, "bash", "-c", _START, str(nodes)
        first = subprocess.Popen(start, cwd=home, env=env)
        try:
            wait_for((home / "isolated").exists, 30)
            cluster, ask = Cluster(first.pid, env, home / "local"), ("-hNp", "all", "-o%T")
            wait_for(lambda: cluster("sinfo", *ask, check=False).stdout == "idle\n" * nodes, 60)
            yield cluster
        finally:
            first.kill()
            first.wait()
