"""A table from a CSV file or a workbook, with its header found and its rows checked."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from math import isclose
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.draft import REMARKS
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats import workbook
from hpc_cep.formats.text import Record, csv_records, decoded, is_total, split_lines, unguard

_DELIMITERS = ",;\t|"
_HEADER_WITHIN, _MOST_TOTALS = 20, 30
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_COMMENTED = re.compile(r"(#+|//)(?![#\d])")


def fold(header: str) -> str:
    """Normalise a column name to lower case, with underscores for spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", header.strip().casefold())


@dataclass(frozen=True)
class Sheet:
    """A table's cells as trimmed text. `lines` are the rows' line numbers."""

    path: Path | str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    numbers: Mapping[int, Floats] = field(default_factory=dict)
    """The last columns, by position, if they hold only finite numbers. `rows` then lack them."""

    def take(self, rows: list[int]) -> "Sheet":
        """Return the table with only these rows."""
        numbers = {at: own[rows] for at, own in self.numbers.items()}
        cells, lines = [self.rows[k] for k in rows], [self.lines[k] for k in rows]
        return replace(self, rows=cells, lines=lines, numbers=numbers)

    def origin(self, row: int) -> str:
        return f"{self.path}, row {self.lines[row]}"

    def with_decimal_points(self, columns: Collection[int], notes: list[str]) -> "Sheet":
        """Return the table with the decimal commas of these numeric columns made into points.

        A mark that may as well separate thousands is refused, unless the file shows which it is.
        """
        commas = [at for at in self._cells_with(",", columns) if _DECIMAL_COMMA.search(self[at])]
        if not commas and self.delimiter == ",":
            return self
        points = self._cells_with(".", columns)
        if not (marked := commas or points):
            return self
        unsure = all(_GROUPED.fullmatch(self[at]) for at in marked)
        # Spreadsheets write semicolons where the comma is the decimal mark, and only there.
        if (commas and points) or (unsure and (self.delimiter == ";") != bool(commas)):
            raise InputError(
                f"{self._about(marked[0])} may be a decimal mark or a thousands separator; write "
                "numbers with one decimal mark and no separators"
            )
        if unsure:
            notes.append(f"{self._about(marked[0])} is read as a decimal mark.")
        rows = [list(cells) for cells in self.rows] if commas else self.rows
        for row, column in commas:
            rows[row][column] = _DECIMAL_COMMA.sub(".", rows[row][column])
        return replace(self, rows=rows)

    def __getitem__(self, at: tuple[int, int]) -> str:
        return self.rows[at[0]][at[1]]

    def _cells_with(self, mark: str, columns: Collection[int]) -> list[tuple[int, int]]:
        columns = [column for column in columns if column not in self.numbers]
        rows = enumerate(self.rows if columns else ())
        return [(row, column) for row, cells in rows for column in columns if mark in cells[column]]

    def _about(self, at: tuple[int, int]) -> str:
        """Begin a message about the comma or point in one cell, with the cell's place and text."""
        mark = "comma" if "," in self[at] else "point"
        return f"{self.origin(at[0])}, column {self.header[at[1]]}: in '{self[at]}' the {mark}"


@dataclass(frozen=True)
class Header:
    """A rule to find a table's header: the early line with the most `expected` (folded) names.

    `index` names a first column that has no header, as pandas writes it. If the expected names may
    be `numbered`, data could pass for them, so the first line with any is the header. In a
    `foreign` format, a row is a row whatever its name, and an odd name gets only a note. A table of
    series begins with columns of `labels`, by their folded names, and the rest are numbers.
    """

    expected: Collection[str]
    index: str = ""
    numbered: bool = False
    foreign: bool = False
    labels: Collection[str] = ()

    def score(self, cells: Iterable[str]) -> int:
        """Count the distinct expected column names among these cells."""
        names = {fold(cell.strip().strip('"')) for cell in cells}
        return sum(name in self.expected for name in names)


def read_sheet(path: Path, header: Header, notes: list[str], sheet_name: str = "") -> Sheet:
    """Read a CSV file, or a sheet of a workbook.

    That is the sheet in `book.xlsx#sheet`, or the only one, or else the one called `sheet_name`.
    """
    file, _, named = re.sub(r"(?i)(\.xls[xm])#", "\\1\0", path.name, count=1).partition("\0")
    if file.lower().endswith(workbook.SUFFIXES):
        book = workbook.Workbook(path.with_name(file))
        only = book.names[0] if len(book.names) == 1 else ""
        return workbook_sheet(book, book.sheet_named(named or only or sheet_name), header, notes)
    if path.suffix.lower() in workbook.OTHER_SPREADSHEETS:
        raise InputError(f"{path}: this kind of spreadsheet is not read; save it as .xlsx or CSV")
    lines = split_lines(decoded(path, notes))
    start, delimiter = _find_header(lines[:_HEADER_WITHIN], header)
    if any(line.strip(_DELIMITERS + ' "\r\n') for line in lines[:start]):
        notes.append(_above_header_note(path, start + 1))
    if delimiter == "," and (plain := _plain_series(path, lines, start, header)) is not None:
        return plain
    records = list(csv_records(path, lines, start, delimiter))
    return _checked_sheet(path, records, delimiter, header, notes)


def _plain_series(path: Path, lines: list[str], start: int, own: Header) -> Sheet | None:
    """Read a table of series without making a string of each number, or return None.

    That needs every row to have its labels and then only finite numbers, with nothing that would
    call for a note or a fault.
    """
    if not own.labels or len(lines) < start + 2 or '"' in lines[start]:
        return None
    names = [unguard(name.strip()) for name in lines[start].split(",")]
    names[0] = names[0] or own.index
    is_label = [fold(name) in own.labels for name in names]
    count, width = sum(is_label), len(names)
    if not (0 < count < width and all(is_label[:count]) and all(names)) or len(set(names)) < width:
        return None
    filled = [at for at in range(start + 1, len(lines)) if not lines[at].isspace()]
    rows: list[list[str]] = []

    def tails() -> Iterator[str]:
        for at in filled:
            *labels, tail = lines[at].split(",", count)
            if len(labels) < count or tail.isspace() or not tail:
                raise ValueError("the row is short")
            rows.append(labels)
            yield tail

    try:
        values = np.loadtxt(tails(), delimiter=",", comments=None, ndmin=2) if filled else None
    except ValueError:
        return None
    if (
        values is None
        or values.shape != (len(rows), width - count)
        or not np.isfinite(values).all()
    ):
        return None
    trimmed = {cell: unguard(cell.strip()) for cell in set(chain.from_iterable(rows))}
    odd = (
        not c or '"' in c or "\0" in c or is_total(c) or _COMMENTED.match(c)
        for c in trimmed.values()
    )
    if any(odd) or len(set(map(fold, names[:count]))) < count:
        return None
    rows = [[trimmed[cell] for cell in row] for row in rows]
    numbers = dict(enumerate(values.T, count))
    return Sheet(path, names, rows, [at + 1 for at in filled], ",", numbers)


def workbook_sheet(book: workbook.Workbook, name: str, header: Header, notes: list[str]) -> Sheet:
    """Read one sheet of an open workbook as a table, from its header row on."""
    records = book.records(name)
    start = _best_line([header.score(record.cells) for record in records[:_HEADER_WITHIN]], header)
    if start:
        notes.append(_above_header_note(book.origin(name), records[start].line))
    for record in records[start + 1 :]:  # a workbook does not store a row's last blank cells
        if len(record.cells) > 1 or not _COMMENTED.match(record.cells[0]):
            record.cells.extend([""] * (len(records[start].cells) - len(record.cells)))
    return _checked_sheet(book.origin(name), records[start:], ",", header, notes)


def _above_header_note(source: object, line: int) -> str:
    return f"{source}: the text above the header in row {line} is ignored."


def _best_line(scores: list[int], header: Header) -> int:
    """Return the first line with the best score, or with any score if names may be `numbered`."""
    scores = [min(score, 1) for score in scores] if header.numbered else scores
    return scores.index(max(scores)) if scores else 0


def _find_header(lines: list[str], header: Header) -> tuple[int, str]:
    """Return the header's line, and the delimiter that gives most known names, then most cells."""
    merits = [
        {d: (header.score(line.split(d)), line.count(d)) for d in _DELIMITERS} for line in lines
    ]
    if not merits:
        return 0, ","
    start = _best_line([max(own.values())[0] for own in merits], header)
    return start, max(_DELIMITERS, key=merits[start].__getitem__)


def _checked_sheet(
    source: Path | str, records: list[Record], delimiter: str, own: Header, notes: list[str]
) -> Sheet:
    """Build a sheet from header and rows, refusing repeated columns, stray cells and totals."""
    if not records:
        raise InputError(f"{source}: the file is empty")
    header, faults = records[0].cells, list[str]()
    header[0] = header[0] or own.index
    named = [position for position, name in enumerate(header) if name]
    unnamed = sorted(set(range(len(header))) - set(named))
    if not named:
        raise InputError(f"{source}: the file has no header")
    seen = set()
    for name in (header[position] for position in named):
        key = fold(name) if fold(name) in own.expected and not own.foreign else name
        if key in seen:
            here = f"{source}, row {records[0].line}, column {name}"
            faults.append(f"{here}: the column appears twice")
        seen.add(key)
    doubts = notes if own.foreign else faults
    body = _without_comments(source, records[1:], len(named), doubts, notes)
    _check_lengths(source, body, header, faults, notes)
    for record in body:
        cells = record.cells
        cells += [""] * (len(header) - len(cells))
        if stray := [c for c in (*(cells[p] for p in unnamed), *cells[len(header) :]) if c]:
            cause = f"'{stray[0]}' stands in a column with no header"
            faults.append(f"{source}, row {record.line}: {cause}")
    _check_totals(source, body, doubts, notes)
    refuse(faults)
    rows = [[record.cells[position] for position in named] for record in body]
    return Sheet(source, [header[p] for p in named], rows, [r.line for r in body], delimiter)


def _without_comments(
    source: object, body: list[Record], width: int, doubts: list[str], notes: list[str]
) -> list[Record]:
    """Return the rows without the comment lines: those whose only cell begins with `#`.

    A row that begins with `#` and has further cells is kept, and adds a message to `doubts`.
    """
    marked = {r.line for r in body if not r.quoted and _COMMENTED.match(r.cells[0])}
    kept = []
    for record in body:
        here = f"{source}, row {record.line}"
        if record.line in marked and width > 1 and not any(record.cells[1:]):
            notes.append(f"{here}: this line is skipped as a comment.")
            continue
        if record.line in marked:
            doubts.append(
                f"{here}: '{record.cells[0]}' looks commented out, but every row counts; delete "
                "the row, or if that is its name, put the name in double quotes in a CSV file"
            )
        kept.append(record)
    return kept


def _check_lengths(
    source: object, body: list[Record], header: list[str], faults: list[str], notes: list[str]
) -> None:
    """Report rows that have fewer cells than the header.

    Just one such row is a fault, as it may have been cut off. Several get only a note, since their
    final blank cells were probably omitted.
    """
    needed = [at + 1 for at, name in enumerate(header) if name and name.lower() not in REMARKS]
    short = [record for record in body if len(record.cells) < max(needed, default=0)]
    if len(short) == 1:
        faults.append(
            f"{source}, row {short[0].line}: it has {len(short[0].cells)} cells for "
            f"{needed[-1]} columns, so it may have been cut off; if the rest are blank, add their "
            "separators"
        )
    elif short:
        notes.append(
            f"{source}, row {short[0].line}: this and {len(short) - 1} more rows end before the "
            "last column. Their missing cells are read as blank."
        )


def _check_totals(source: object, body: list[Record], doubts: list[str], notes: list[str]) -> None:
    """Add to `doubts` each row that is labelled as a total and does hold the sum of a column."""
    labels = [next(filter(is_total, record.cells[:3]), "") for record in body]
    totals, first = [number for number, label in enumerate(labels) if label and number], 0
    for number in totals[:_MOST_TOTALS]:
        record, here = body[number], f"{source}, row {body[number].line}: '{labels[number]}'"
        groups = body[first:number], [body[k] for k in range(number) if not labels[k]]
        if not record.quoted and any(_holds_a_sum(record.cells, group) for group in groups):
            cause = "holds the sum of the rows above, and would count twice; remove it"
            doubts.append(f"{here} {cause}")
        elif number == len(body) - 1 and not record.quoted:
            notes.append(f"{here} is read as a row like any other.")
        first = number + 1


def _holds_a_sum(cells: Sequence[str], above: Sequence[Record]) -> bool:
    """Return whether some cell is the sum of the cells above it, up to rounding."""

    def number_or_zero(cell: str) -> float:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return 0.0

    return any(
        isclose(total, sum(number_or_zero(record.cells[at]) for record in above), rel_tol=5e-3)
        for at, total in enumerate(map(number_or_zero, cells))
        if total and all(at < len(record.cells) for record in above)
    )
