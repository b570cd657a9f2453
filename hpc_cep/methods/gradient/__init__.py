"""Projected descent on what the market's dispatch costs and emits."""
