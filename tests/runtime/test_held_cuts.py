import numpy as np
import pytest

from hpc_cep.decomposition.cuts import Cut, Cuts
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import HeldCuts, weighted_duals


@pytest.mark.parametrize(("held", "expected"), [(False, [301, 4020]), (True, [201, 4030])])
def test_each_dual_gets_the_weight_of_its_own_cut(held, expected):
    """Plain cuts stand in the order 0, 1, 0, 1 of their blocks, and held ones as 0, 0, 1, 1."""
    comm, at = Communicator(), np.zeros(1, int)
    cuts = [Cut(k % 2, 0.0, at, np.ones(1), False, (at, np.array([10.0**k]))) for k in range(4)]
    batch = Cuts.of(cuts, 1, with_duals=True)
    batch = HeldCuts.of(comm, batch) if held else batch
    found = weighted_duals(comm, [batch], np.array([1.0, 2, 3, 4]), 2).fetch()
    assert [shard["value"].item() for shard in found.values()] == expected
