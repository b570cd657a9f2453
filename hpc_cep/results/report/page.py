"""What a page is made of, and its HTML. Jinja escapes all text, and the script draws the charts."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.resources import files
from math import isnan
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from hpc_cep.files import replacing

MOST_ROWS = 200
Spec = dict[str, Any]


@dataclass(frozen=True)
class Link:
    text: str
    target: str


@dataclass(frozen=True)
class Table:
    """The first `text_columns` are names, and the others figures. `source` has all the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str | Link]]
    text_columns: int = 1
    source: str = ""
    caption: str = ""


@dataclass(frozen=True)
class Chart:
    """`kind` names a function of report.js, which says what the `spec` holds."""

    kind: str
    caption: str
    spec: Spec


@dataclass(frozen=True)
class Figures:
    """A few headline values, by label."""

    values: dict[str, str]


Part = str | Table | Chart | Figures


@dataclass(frozen=True)
class Section:
    key: str
    title: str
    parts: Sequence[Part]


@dataclass(frozen=True)
class Page:
    """`grid` is what all its maps share."""

    title: str
    subtitle: str
    sections: Sequence[Section | None]
    grid: Spec = field(default_factory=dict)


def write_page(page: Page, path: Path) -> None:
    sections = [section for section in page.sections if section is not None]
    html = _template().render(page=page, sections=sections, most_rows=MOST_ROWS)
    with replacing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="backslashreplace")


def bars(caption: str, unit: str, rows: Iterable[str], series: Iterable[Spec]) -> Chart:
    return Chart("bars", caption, {"unit": unit, "rows": list(rows), "series": list(series)})


def series(name: str, colour: str, values: Any, digits: int = 4, **more: Any) -> Spec:
    return {"name": name, "colour": colour, "values": rounded(values, digits), **more}


def rounded(values: Any, digits: int = 4) -> list[float | None]:
    """To this many significant digits, in the fewest characters of JSON."""
    numbers = np.asarray(values, float)
    numbers = np.where(abs(numbers) < 1e-6, 0.0, np.where(np.isinf(numbers), np.nan, numbers))
    unique, places = np.unique(numbers, return_inverse=True)
    short = [float(f"{value:.{digits}g}") for value in unique.tolist()]
    cells = [None if isnan(v) else int(v) if v.is_integer() and abs(v) < 1e9 else v for v in short]
    return [cells[place] for place in places.tolist()]


def number(value: float | None) -> str:
    if value is None or isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{round(value, 4) + 0.0:.3g}"


def percent(share: float | None) -> str:
    return "–" if share is None or isnan(share) else f"{number(100 * share)}%"


def amount(value: float | None, unit: str) -> str:
    """In words, such as $1.42 billion or 310,500 t."""
    if value is None or isnan(value):
        return "–"
    size, word = abs(value), ""
    for name in (" million", " billion", " trillion") if size >= 1e6 else ():
        if size >= 1e3:
            size, word = size / (1e3 if word else 1e6), name
    text = (f"{size:,.4g}" if word and size < 1e3 else number(size)) + word
    sign = "−" if value < 0 and text != "0" else ""
    return f"{sign}${text}" if unit == "$" else f"{sign}{text} {unit}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _is(kind: type, value: object) -> bool:
    return isinstance(value, kind)


@cache
def _template() -> jinja2.Template:
    script, style, html = (
        files(__package__).joinpath(f"report.{ending}").read_text(encoding="utf-8")
        for ending in ("js", "css", "html")
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    tests: dict[str, Any] = environment.tests
    tests |= {kind.__name__.lower(): partial(_is, kind) for kind in (Link, Table, Chart, Figures)}
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    own = {"script": Markup(script), "style": Markup(style), "script_digest": digest}
    return environment.from_string(html, globals=own)
