"""Which rank solves which block, so that all ranks finish a round together."""

import numpy as np

from hpc_cep.arrays import Floats, Ints

_EVEN_WITHIN = 1.02
_MARKEDLY = 1.4


def marked(slowness: Floats) -> Floats:
    """Return the ranks' slowness over the usual one, and 1 where the difference may be noise."""
    ratio = slowness / np.quantile(slowness, 0.5, method="lower")
    return np.where(ratio > _MARKEDLY, ratio, 1.0)


def balanced(owner: Ints, seconds: Floats, slowness: Floats) -> Ints:
    """Return new owners that even out the load by few moves, as a moved block is built again.

    A block takes its `seconds` times its rank's `slowness`. In each pass, the busiest rank gives a
    block to the idlest, the next busiest to the next idlest, and so on. Every rank keeps a block.
    """
    owner, ranks = owner.copy(), len(slowness)
    enough = _EVEN_WITHIN * seconds.sum() / (1 / slowness).sum()
    for _ in range(len(owner)):
        load = np.bincount(owner, seconds, ranks) * slowness
        by_load, partner = np.argsort(load, kind="stable"), np.empty(ranks, int)
        partner[by_load] = by_load[::-1]
        gives = (load > enough) & (np.bincount(owner, minlength=ranks) > 1)
        block = np.flatnonzero(gives[owner])
        giver, own = owner[block], seconds[block]
        taker = partner[giver]
        gain = np.minimum(own * slowness[giver], load[giver] - load[taker] - own * slowness[taker])
        best = np.zeros(ranks)
        np.maximum.at(best, giver, gain)
        if not best[by_load[-1]]:
            break
        chosen = np.flatnonzero((gain == best[giver]) & (gain > 0))
        chosen = chosen[np.unique(giver[chosen], return_index=True)[1]]
        owner[block[chosen]] = taker[chosen]
    return owner
