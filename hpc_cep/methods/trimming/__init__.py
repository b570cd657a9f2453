"""The removal of the small investments that a plan within its gap still has.

Interior points and level steps build a little of everything. This is no method of its own. It
follows `extensive`, `barrier`, `benders` and `ph`, between the long-run and the short-run prices.

| Module | Job |
| --- | --- |
| `trimmer` | What is small, what its removal may cost, and the order of the attempts |
| `reoptimise` | The rest of the plan chosen again without them, by the barrier method or by cuts |
"""
