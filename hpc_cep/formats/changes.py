"""A study's edits to rows that are already read."""

from typing import Any

from hpc_cep.case import cells, formula, patterns
from hpc_cep.case.draft import Draft
from hpc_cep.case.schema import TABLES, Column
from hpc_cep.errors import InputError, suggestion
from hpc_cep.formats.study_file import Change


def apply_change(draft: Draft, change: Change, origin: str) -> None:
    if change.table not in TABLES:
        hint = suggestion(change.table, TABLES)
        raise InputError(f"{origin}: there is no table '{change.table}'{hint}")
    if change.remove == bool(change.set or change.multiply):
        raise InputError(f"{origin}: give set or multiply, or else remove")
    rows = chosen = draft.rows[change.table]
    for name, wanted in change.where.items():
        column = _column(change.table, name, origin)
        options = wanted if isinstance(wanted, list) else [wanted]
        for option in options:
            if not any(_matches(column, row[name], option) for row in rows):
                hint = suggestion(str(option), {str(row[name]) for row in rows})
                raise InputError(f"{origin}: no row of {change.table} has {name} '{option}'{hint}")
        chosen = [row for row in chosen if any(_matches(column, row[name], o) for o in options)]
    if not chosen:
        raise InputError(f"{origin}: no row of {change.table} matches")
    if change.remove:
        gone = {id(row) for row in chosen}
        rows[:] = [row for row in rows if id(row) not in gone]
    for row in chosen:
        for name, value in change.set.items():
            _edit(row, _column(change.table, name, origin), value, origin, multiply=False)
        for name, factor in change.multiply.items():
            _edit(row, _column(change.table, name, origin), factor, origin, multiply=True)
        row["origin"] += f" (changed by {origin})"


def cell_change(key: str, value: Any) -> Change:
    """`TABLE.ROW.COLUMN=VALUE` as a change. The parts of a compound key are joined by a slash."""
    table, _, rest = key.partition(".")
    row, _, column = rest.rpartition(".")
    names = TABLES[table].key
    parts = row.split("/", len(names) - 1)
    if not row or len(parts) != len(names):
        raise InputError(f"--set {key}: write {table}.{'/'.join(names).upper()}.COLUMN=VALUE")
    where = dict(zip(names, parts, strict=True))
    return Change.model_validate({"table": table, "where": where, "set": {column: value}})


def _column(table: str, name: str, origin: str) -> Column:
    known = TABLES[table].by_name
    if name not in known:
        raise InputError(f"{origin}: {table} has no column '{name}'{suggestion(name, known)}")
    return known[name]


def _matches(column: Column, cell: Any, wanted: Any) -> bool:
    if column.kind == "text":
        return patterns.matches(str(wanted), cell)
    try:
        return wanted == "*" or bool(cell == cells.convert(column, wanted))
    except ValueError:
        return False


def _edit(row: dict[str, Any], column: Column, value: Any, origin: str, multiply: bool) -> None:
    try:
        if multiply:
            if column.kind in ("text", "flag"):
                raise ValueError("only numbers can be multiplied")
            factor = formula.parse(value) if isinstance(value, str) else cells.number(value)
            value = formula.multiply(row[column.name], factor)
        row[column.name] = cells.convert(column, value)
    except ValueError as fault:
        raise InputError(f"{origin}, column {column.name}: {fault}") from None
