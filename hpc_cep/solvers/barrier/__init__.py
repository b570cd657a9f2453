"""A primal-dual interior-point method for programs whose blocks share a few linking variables.

    minimise    cost·y + Σ_b (c_b·x_b + q_b·x_b²)
    subject to  rows and bounds on y alone, and for each block b, rows and bounds on x_b and y

Each rank holds some of the blocks, and eliminates them onto the linking variables y. Those are
eliminated up the tree of `solvers.dissection`. This is the Schur-complement scheme of Gondzio and
Grothey's OOPS and of PIPS-IPM++. The steps are Mehrotra's predictor and corrector, with Gondzio's
centrality correctors.

| Module | Job |
| --- | --- |
| `presolve` | Blocks to the standard form |
| `cholesky`, `kernels` | The compiled loops |
| `stack` | The linear algebra of some consecutive blocks |
| `linking` | The rows and bounds on y alone |
| `newton` | The Newton system of the whole program, over all ranks |
| `path` | The iteration |
| `certificates` | Feasible points, lower bounds and proofs of infeasibility from an iterate |
| `single` | One program on one rank, from start to finish |
"""
