from pathlib import Path

import pytest
from support import cli

PROGRAM = (Path(__file__).with_name("on_ranks.py"),)


@pytest.mark.mpi
def test_calls_and_shards_reach_their_ranks():
    done = cli(ranks=5, program=PROGRAM, timeout=100)
    assert (done.returncode, done.stdout, done.stderr) == (0, "passed\n", "")


@pytest.mark.mpi
@pytest.mark.thorough
@pytest.mark.lengthy
def test_a_message_may_be_over_two_gibibytes():
    done = cli("huge", ranks=2, program=PROGRAM)
    assert (done.returncode, done.stdout, done.stderr) == (0, "passed\n", "")
