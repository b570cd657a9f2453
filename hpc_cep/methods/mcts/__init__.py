"""Monte Carlo tree search over the sites of shiftable loads."""
