"""Text and CSV files as people and spreadsheets save them, and as spreadsheets open them."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpc_cep.case.sizes import MOST_TEXT_BYTES
from hpc_cep.errors import InputError
from hpc_cep.files import replacing

log = logging.getLogger(__name__)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_OTHER_BREAKS = "\v\f\x1c\x1d\x1e\x85\u2028\u2029"
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt"}


@dataclass(frozen=True)
class Record:
    """A row's cells as trimmed text. If it is `quoted`, its first cell stood in double quotes."""

    line: int
    cells: list[str]
    quoted: bool = False


def read_text(path: Path, notes: list[str], only_ascii_matters: bool = False) -> str:
    """Return a file's text in whichever encoding it has, with every line end made a line feed.

    With `only_ascii_matters`, other bytes are replaced and not decoded, unless the file has a
    byte-order mark or is UTF-16.
    """
    return re.sub(r"\r+\n?", "\n", decoded(path, notes, only_ascii_matters))


def decoded(path: Path, notes: list[str], only_ascii_matters: bool = False) -> str:
    """Return a file's text in whichever encoding it has, with its line ends as they are."""
    log.debug("Reading %s.", path)
    try:
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise InputError(f"{path}: it is larger than the limit of {MOST_TEXT_BYTES:,} bytes")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if only_ascii_matters and encoding == "utf-8":
        data = data.decode("ascii", "replace").encode()
    # Western text has few accents in a row; other scripts, and damaged UTF-8, are not guessed at.
    western = encoding == "utf-8" and not data.isascii()
    western = western and not re.search(rb"[\x80-\xff]{3}|\xc3[\x80-\xbf]", data)
    for attempt in (encoding, "cp1252") if western else (encoding,):
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        if attempt != encoding:
            notes.append(f"{path} is not UTF-8 and was read as Windows-1252; check its names.")
        return text.rstrip("\x1a")
    raise InputError(f"{path}: this is not text in a known encoding; save it as UTF-8")


def split_lines(text: str) -> list[str]:
    """Split text into lines that keep their ends, so that a line break within quotes is kept."""
    text = text.replace("\r\r\n", "\r\n")
    if not any(mark in text for mark in _OTHER_BREAKS):  # then this takes a third of the memory
        return text.splitlines(keepends=True)
    return io.StringIO(text, newline="").readlines()


def csv_records(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[Record]:
    """Yield the CSV rows that are not blank, from line `start` on. Refuse a quote left open."""
    # The reader takes the end of the file for the end of a quote, so a blank line is added.
    reader = csv.reader([*lines[start:], "\n", "\n"], delimiter=delimiter, skipinitialspace=True)
    first, delimiters = start, 0
    try:
        for cells in reader:
            last = start + reader.line_num
            whole_rows = last - first > 1 and _are_rows(lines[first:last], delimiter, delimiters)
            if whole_rows or (cells and last > len(lines)):
                raise InputError(
                    f"{path}, row {first + 1}: a double quote opens here, and swallows the rows "
                    "below; close it on this row, or remove it"
                )
            if any(cells := [unguard(cell.strip()) for cell in cells]):
                delimiters = delimiters or len(cells) - 1
                yield Record(first + 1, cells, lines[first].lstrip(" ").startswith('"'))
            first = last
    except csv.Error as error:
        raise InputError(f"{path}, row {first + 1}: {error}; is a double quote open?") from None


def _are_rows(lines: list[str], delimiter: str, delimiters: int) -> bool:
    """Return whether lines within a quoted cell look like CSV rows, as after an unclosed quote.

    They do if the first line and some other each hold the `delimiter` at least `delimiters` times.
    """
    full = [line.count(delimiter) >= delimiters > 0 for line in lines]
    return full[0] and any(full[1:])


def is_total(cell: str) -> bool:
    """Return whether a cell, such as "Total", labels a row of sums."""
    return len(cell) < 20 and cell.casefold().rstrip(":") in _TOTALS


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table that reads back as it is, and that no spreadsheet runs as formulas."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        for row in (header, *rows):
            file.write((",".join(map(_csv_field, row)) or '""') + "\n")


def _csv_field(cell: object) -> str:
    """Return a cell guarded and quoted for CSV. `csv` would leave a lone CR or `#old` unquoted."""
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = "'" + cell if _needs_guard(cell) else cell
    if _NEEDS_QUOTES.search(text) or text.startswith("#") or is_total(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _needs_guard(cell: str) -> bool:
    """Return whether the cell begins like a spreadsheet formula, after any leading apostrophes."""
    return cell.lstrip("'").startswith(_FORMULA_START)


def unguard(cell: str) -> str:
    """Return the text without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell
