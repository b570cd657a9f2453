"""Where a row came from, and what its columns are called there."""

import re
from collections.abc import Mapping


class Origin(str):
    """The file and row of a foreign format. `columns` gives that format's name for each of ours."""

    columns: Mapping[str, str]

    @classmethod
    def of(cls, place: str, columns: Mapping[str, str]) -> "Origin":
        origin = cls(place)
        origin.columns = columns
        return origin


def in_users_words(origin: str, text: str) -> str:
    """`text`, with each of our column names replaced by the one that the user's file has."""
    if not isinstance(origin, Origin):
        return text
    quoted_or_word = r"'[^']*'|\w+"
    return re.sub(quoted_or_word, lambda word: origin.columns.get(word[0], word[0]), text)


def cell_place(origin: str, column: str) -> str:
    """The start of a message about one cell."""
    return f"{origin}, column {in_users_words(origin, column)}"
