"""The equations, in Pyomo, one file to a feature."""
