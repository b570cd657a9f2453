"""Optimisation problems as matrices, and our own solvers for them. They know no power system."""
