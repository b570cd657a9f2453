"""Turn a solution's duals into prices, profits and reduced costs, and check them again.

| Module | Job |
| --- | --- |
| `series` | Prices by step: long-run nodal prices, water values and reserve prices |
| `tables` | shadow_prices.csv and reduced_costs.csv |
| `profits` | Each asset's revenue by source and its costs, and congestion rents |
| `price_takers` | The most that a candidate which is not built could earn |
| `owners` | Which asset each variable belongs to |
| `stored` | duals.h5, the dual solution itself |
| `write` | All of those: block by block on each rank, and then the tables from the ranks' sums |
| `check` | What `verify` does with them |
"""
