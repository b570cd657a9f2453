"""Timed runs as the cells of Markdown tables."""

from collections.abc import Iterable, Sequence

from measure import Run

# A peer is stopped this far past the target ratio.
PAST = 1.05
Row = Sequence[str]


def table(header: Row, rows: Iterable[Row]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def took(run: Run, memory: bool = True) -> str:
    text = f"{'' if run.finished else 'stopped at '}{run.seconds:,.0f} s"
    return f"{text}, {run.peak_mb / 1024:.2f} GB" if memory else text


def reached(run: Run) -> str:
    return "no proven gap" if run.gap is None else f"gap {run.gap:.2%}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def require_bracket(label: str, ours: Run, peer: Run, tolerance: float = 0.0) -> None:
    """Stop unless our bounds hold the peer's optimum, within this relative tolerance."""
    if peer.objective is not None:
        room = tolerance * abs(peer.objective)
        if not ours.lower_bound - room <= peer.objective <= ours.objective + room:
            raise SystemExit(f"{label}: our bounds do not bracket the optimum {peer.objective}")
