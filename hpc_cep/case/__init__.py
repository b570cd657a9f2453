"""The planning problem as data: tables, their schema and their checks."""
