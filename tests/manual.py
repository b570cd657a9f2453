"""The manual's pages, carried out as a reader would."""

import os
import re
import shlex
import subprocess

from support import BIN, MPIEXEC, ROOT

PAGES = {page.stem: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
# These install, or are the long jobs that the figures come from.
_NOT_RUN = "pip ", "module ", "source ", "python -m venv", "srun --ntasks=2 --mpi=pmix", "jobs/"


def blocks(page):
    """Each one's language and text, and the name of the file if the line before says to save it."""
    text = PAGES[page].read_text(encoding="utf-8")
    pattern = r"(?:as `([^`\n]+)`:\n\n)?^```(\w+)\n(.*?)^```"
    return [(kind, body, name) for name, kind, body in re.findall(pattern, text, re.S | re.M)]


def lines(body):
    return [line.partition("  #")[0].strip() for line in body.replace("\\\n", "").splitlines()]


def arguments(line):
    """Those of hpc-cep, if the line calls it."""
    words = shlex.split(line)
    return words[words.index("hpc-cep") + 1 :] if "hpc-cep" in words else None


def follow(page, folder, request, before=""):
    """Its Python blocks make up script.py. Slurm jobs get two ranks, and are waited for."""
    (folder / "slurm").symlink_to(ROOT / "slurm")
    for kind, body, name in [("sh", before, ""), *blocks(page)]:
        if name or kind == "python":
            with (folder / (name or "script.py")).open("a", encoding="utf-8") as file:
                file.write(body)
        for line in lines(body) if kind == "sh" else ():
            if "PATH/TO/RTS-GMLC" in line and not line.startswith(_NOT_RUN):
                rts = request.getfixturevalue("data") / "rts-gmlc"
                line = line.replace("PATH/TO/RTS-GMLC", shlex.quote(str(rts)))
            if line.startswith(("sbatch", "slurm/", "job/")):
                _submit(request.getfixturevalue("slurm"), line, folder)
            elif not line.startswith(_NOT_RUN):
                _run(re.sub(r"^mpiexec\b", shlex.quote(str(MPIEXEC)), line), folder)


def _run(line, folder):
    env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "MPIEXEC_TIMEOUT": "1500"}
    done = subprocess.run(
        ["bash", "-c", line], cwd=folder, env=env, capture_output=True, text=True,
        stdin=subprocess.DEVNULL, timeout=1510,
    )  # fmt: skip
    assert done.returncode == 0, f"{line}\n{done.stderr}"


def _submit(slurm, line, folder):
    slurm.require_plugin()
    said = slurm("bash", "-c", re.sub(r"--ntasks=\d+", "--ntasks=2", line), cwd=folder).stdout
    job = re.search(r"Submitted batch job (\d+)", said)[1]
    slurm.drain(1500)
    states = slurm("squeue", "-h", "-j", job, "--states=all", "--format=%T").stdout.split()
    assert set(states) == {"COMPLETED"}, line
