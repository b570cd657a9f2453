"""Text and CSV files as people and spreadsheets save them, and as spreadsheets open them."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpc_cep.case.schema import MOST_TEXT_BYTES
from hpc_cep.errors import InputError, refuse
from hpc_cep.files import replacing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_text(path: Path, notes: list[str], only_ascii_matters: bool = False) -> str:
    try:
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise InputError(f"{path}: it is larger than the limit of {MOST_TEXT_BYTES:,} bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if only_ascii_matters and encoding == "utf-8":
        data = data.decode("ascii", "replace").encode()
    # Western text has few accents in a row; other scripts, and damaged UTF-8, are not guessed at.
    western = encoding == "utf-8" and not re.search(rb"[\x80-\xff]{3}|\xc3[\x80-\xbf]", data)
    for attempt in (encoding, "cp1252") if western else (encoding,):
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        if attempt != encoding:
            notes.append(f"{path} is not UTF-8 and was read as Windows-1252; check its names.")
        return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    raise InputError(f"{path}: this is not text in a known encoding; save it as UTF-8")


def fold(header: str) -> str:
    """A column name without its case and spacing."""
    return re.sub(r"[\s_-]+", "_", header.strip().casefold())


@dataclass(frozen=True)
class Sheet:
    """A CSV file's cells as trimmed text. `lines` are the rows' line numbers."""

    path: Path | str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def origin(self, row: int) -> str:
        return f"{self.path}, row {self.lines[row]}"

    def with_decimal_points(self, columns: Collection[int]) -> "Sheet":
        """Decimal commas in these numeric columns as points, where the file shows it has them."""
        marked = [
            (row, column)
            for row, cells in enumerate(self.rows)
            for column in columns
            if "," in cells[column] and _DECIMAL_COMMA.search(cells[column])
        ]
        if not marked:
            return self
        # In a file with semicolons the comma is the decimal mark, unless points are too.
        certain = self.delimiter == ";" or not all(
            _GROUPED.fullmatch(self.rows[row][column]) for row, column in marked
        )
        if not certain or any("." in cells[c] for cells in self.rows for c in columns):
            row, column = marked[0]
            raise InputError(
                f"{self.origin(row)}, column {self.header[column]}: in '{self.rows[row][column]}' "
                "the comma may be a decimal mark or a thousands separator; write numbers with one "
                "decimal mark and no separators"
            )
        rows = [list(cells) for cells in self.rows]
        for row, column in marked:
            rows[row][column] = _DECIMAL_COMMA.sub(".", rows[row][column])
        return Sheet(self.path, self.header, rows, self.lines, self.delimiter)


def read_sheet(
    path: Path, expected: Collection[str], notes: list[str], index: str = "", numbered: bool = False
) -> Sheet:
    """Read a table whose header is the early line with the most `expected` (folded) names.

    `index` names a first column that has no header, as pandas writes it. If the expected names may
    be `numbered`, data could pass for them, so the first line with any is the header.
    """
    lines = read_text(path, notes).split("\n")
    start, delimiter = _find_header(lines, expected, numbered)
    reader = csv.reader(io.StringIO("\n".join(lines[start:])), delimiter=delimiter,
                        skipinitialspace=True, strict=False)  # fmt: skip
    records = []
    try:
        for cells in reader:
            cells = [unguard(cell.strip()) for cell in cells]
            if any(cells):
                records.append((start + reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path}, row {start + reader.line_num}: {error}") from None
    if not records:
        raise InputError(f"{path}: the file is empty")
    (header_line, header), *body = records
    header[0] = header[0] or index
    named = [position for position, name in enumerate(header) if name]
    unnamed = sorted(set(range(len(header))) - set(named))
    faults, seen = [], set()
    for name in (header[position] for position in named):
        key = fold(name) if fold(name) in expected and not numbered else name
        if key in seen:
            faults.append(f"{path}, row {header_line}, column {name}: the column appears twice")
        seen.add(key)
    for line, cells in body:
        cells += [""] * (len(header) - len(cells))
        if stray := [c for c in (*(cells[p] for p in unnamed), *cells[len(header) :]) if c]:
            faults.append(f"{path}, row {line}: '{stray[0]}' stands in a column with no header")
    refuse(faults)
    rows = [[cells[position] for position in named] for _, cells in body]
    return Sheet(path, [header[p] for p in named], rows, [line for line, _ in body], delimiter)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for row in (header, *rows):
            writer.writerow(["'" + c if _needs_guard(c) else c for c in row])  # type: ignore[operator]


def _needs_guard(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip("'").startswith(_FORMULA_START)


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell


def _find_header(lines: list[str], expected: Collection[str], first: bool) -> tuple[int, str]:
    best, most = (0, ","), 0
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            names = {fold(cell.strip().strip('"')) for cell in line.split(delimiter)}
            if (found := sum(name in expected for name in names)) > most:
                best, most = (number, delimiter), found
        if most and first:
            break
    return best
