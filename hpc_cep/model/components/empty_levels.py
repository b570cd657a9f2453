"""Where a level along a calendar can only be zero, which an interior-point method must be told.

A cyclic asset has one level at every turn of the year. If it is out of service in one year, it
therefore begins and ends all the others empty. That can leave no room on further dates, since all
the dates of a representative period are operated alike.
"""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Flags, Ints


@dataclass(frozen=True)
class EmptyLevels:
    """By period and asset, whether the `opening` and the `closing` level must be zero.

    By date and asset, `no_surplus` flags where the calendar's equations then leave no surplus.
    """

    opening: Flags
    closing: Flags
    no_surplus: Flags


def empty_levels(
    dates: Ints, turns: Ints, cyclic: Flags, may_be_empty: Flags, closed: Flags
) -> EmptyLevels:
    """Work out what follows from the periods that are `closed`, in which an asset holds nothing.

    `dates` has each date's period, and `turns` the dates that begin a year, and then their count.
    A period `may_be_empty` if its least closing level is zero, and losses leave some of a surplus.
    """

    def on_any_date(flags: Flags) -> Flags:
        found = np.zeros(closed.shape, bool)
        np.logical_or.at(found, dates, flags)
        return found

    ends_from_zero = may_be_empty[dates]
    begins_from_zero = np.roll(ends_from_zero, 1, axis=0)
    begins_from_zero[0] |= ~cyclic
    empty = np.vstack([np.zeros(len(cyclic), bool), closed[dates]])
    while True:
        known = empty.sum()
        empty[turns] |= cyclic & empty[turns].any(axis=0)
        # A date ends at its period's closing level plus a surplus, and neither is negative.
        no_surplus = empty[1:] & ends_from_zero
        closing = on_any_date(no_surplus)
        # The opening level is the least at which any date of its period begins.
        opening = on_any_date(empty[:-1]) & on_any_date(no_surplus & begins_from_zero)
        empty[:-1] |= no_surplus & opening[dates]
        empty[1:] |= empty[:-1] & (opening & closing)[dates]
        if empty.sum() == known:
            return EmptyLevels(opening, closing, no_surplus & ~closed[dates])
