"""Steps that are named by their times."""

import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from hpc_cep.errors import InputError

_DATED = re.compile(
    r"\d[-/.]\d{1,2}[-/.]\d|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d{4}",
    re.IGNORECASE,
)
_SERIAL = re.compile(r"[2-7]\d{4}(\.\d+)?")  # a spreadsheet's count of days
# Steps that are further apart are taken to be samples.
_LONGEST_HOURS = 24


def same_times(
    labels: Collection[str], known: Mapping[str, int], path: Path | str
) -> dict[str, int]:
    """The known step for each label, if all are times and one reading makes them the same times."""
    if all(label in known for label in labels):
        return {}
    labels, readings = list(labels), []
    for ours in _readings(list(known)):
        position = dict(zip(ours, known.values(), strict=True))
        for theirs in _readings(labels):
            if all(time in position for time in theirs):
                readings.append(dict(zip(labels, map(position.get, theirs), strict=True)))
    if any(reading != readings[0] for reading in readings):
        raise InputError(
            f"{path}, column step: its dates fit the steps with the day first and with the month "
            "first; write them as 2030-01-31"
        )
    return readings[0] if readings else {}  # type: ignore[return-value]


def spacing_hours(labels: list[str]) -> float | None:
    """The usual time from one to the next, if they have dates and over half follow at that."""
    if all(map(_SERIAL.fullmatch, labels)) and "." in "".join(labels):
        days = pd.to_datetime([*map(float, labels)], unit="D", origin="1899-12-30")
        labels = days.round("min").astype(str).tolist()
    if len(labels) < 2 or not all(_DATED.search(label) for label in labels):
        return None
    found = []
    for times in _readings(labels):
        counts = pd.Series((times[1:] - times[:-1]) / pd.Timedelta(hours=1)).value_counts()
        if 2 * counts.iloc[0] > len(labels) - 1 and 0 < counts.index[0] <= _LONGEST_HOURS:
            found.append(float(counts.index[0]))
    return min(found, default=None)


def _readings(labels: list[str]) -> list[pd.DatetimeIndex]:
    found = []
    year_first = all(label[:4].isdigit() for label in labels)
    for day_first in (False,) if year_first else (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found.append(pd.to_datetime(labels, dayfirst=day_first, format="mixed", utc=True))
            except (ValueError, OverflowError):
                continue
    return found
