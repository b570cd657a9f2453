"""The failures a user can meet, each with its exit code."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_SHOWN = 30


class RunError(Exception):
    """A failure whose message is written for the user."""

    exit_code = 1


class InputError(RunError):
    """Bad input or usage."""

    exit_code = 2


class InfeasibleError(RunError):
    """No plan meets the case's constraints."""

    exit_code = 3


class NoPlanError(RunError):
    """The run ended before it had a plan."""


class SignalledError(RunError):
    """A signal stopped the run, and its checkpoint is saved."""

    exit_code = 75


def refuse(faults: list[str]) -> None:
    """Raise all of `faults` as one error, if there are any."""
    faults = list(dict.fromkeys(faults))
    if len(faults) == 1:
        raise InputError(faults[0])
    if faults:
        shown = faults[:_MOST_SHOWN]
        if len(faults) > _MOST_SHOWN:
            shown.append(f"and {len(faults) - _MOST_SHOWN} more")
        raise InputError("\n  ".join([f"{len(faults)} faults in the input:", *shown]))


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about a name that is not among `known`."""
    by_folded = {name.casefold(): name for name in known}
    # A spreadsheet turns 001 into 1.
    unpadded = [folded for folded in by_folded if folded.lstrip("0") == word.lstrip("0")]
    close = unpadded or get_close_matches(word.casefold(), by_folded, n=1)
    return f"; did you mean '{by_folded[close[0]]}'?" if close else ""
