"""The grid as the maps draw it, and what is marked on one."""

from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.results.report import layout
from hpc_cep.results.report.page import Chart, Spec

BRANCHES = "lines", "circuits", "links"
_ROUTE_POINTS, _PAGE_UNITS = 300, 1e5


class Grid:
    """Its branches are the `BRANCHES` end to end, of which those that exist are `drawn`."""

    def __init__(self, case: Case, drawn: dict[str, Flags]) -> None:
        self.case, self.drawn = case, np.concatenate([drawn[table] for table in BRANCHES])
        self._first = dict(zip(BRANCHES, np.cumsum([0, *map(case.count, BRANCHES)]), strict=False))
        self._ends = [
            np.concatenate([case.positions(table, end) for table in BRANCHES])
            for end in ("from_bus", "to_bus")
        ]
        graph = layout.graph_of(case.count("buses"), *self._ends)
        given = self._projected(case.tables["buses"])
        known = given[~np.isnan(given)]
        # PyPSA puts every bus at (0, 0) unless it is told otherwise.
        self.is_geographic = len(np.unique(known)) > 1 and 2 * len(known) >= len(given)
        self.guessed = int(np.isnan(given).sum())
        self._points = (
            layout.filled_in(graph, given) if self.is_geographic else layout.laid_out(graph)
        )
        self._routes = self._read_routes() if self.is_geographic else {}
        self._middle = self._points.mean()
        self._unit = abs(self._points - self._middle).max() / _PAGE_UNITS or 1.0

    def shared(self) -> Spec:
        branches = np.flatnonzero(self.drawn)
        every = [name for table in BRANCHES for name in self.case.names(table)]
        x, y = zip(*self._on_page(self._points), strict=True)
        return {
            "x": x, "y": y, "buses": self.case.names("buses"),
            "branches": [every[branch] for branch in branches],
            "from": self._ends[0][branches].tolist(), "to": self._ends[1][branches].tolist(),
            "paths": {
                at: self._on_page(self._routes[branch])
                for at, branch in enumerate(branches.tolist()) if branch in self._routes
            },
        }  # fmt: skip

    def by_branch(self, values: dict[str, Floats]) -> Floats:
        return np.concatenate([values[table] for table in BRANCHES])[self.drawn]

    def course(self, table: str, row: int) -> list[list[int]]:
        branch = int(self._first[table]) + row
        straight = self._points[[end[branch] for end in self._ends]]
        return self._on_page(self._routes.get(branch, straight))

    def _projected(self, table: Any) -> layout.Points:
        """Equirectangular, unless the numbers cannot be degrees."""
        latitudes = self.case.tables["buses"]["latitude"]
        squeeze = np.cos(np.radians(latitudes.mean())) if latitudes.abs().max() < 89 else 1.0
        return (squeeze * table["longitude"] + 1j * table["latitude"]).to_numpy()

    def _read_routes(self) -> dict[int, layout.Points]:
        waypoints = self.case.tables["waypoints"]
        waypoints = waypoints.assign(row=self.case.positions("waypoints", "circuit"))
        routes = {}
        for row, own in waypoints.sort_values("number").groupby("row"):
            kept = np.unique(np.linspace(0, len(own) - 1, _ROUTE_POINTS).round().astype(int))
            if len(own) > 1:
                routes[int(self._first["circuits"] + row)] = self._projected(own)[kept]
        return routes

    def _on_page(self, points: layout.Points) -> list[list[int]]:
        own = (points - self._middle) / self._unit
        return np.c_[own.real, own.imag].round().astype(int).tolist()


class Map:
    """Strokes along branches and marks on buses. Each `key` is an entry of the legend."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._keys = grid, dict[tuple[str, str, str], int]()
        self._strokes: list[Spec] = []
        self._marks: dict[tuple[int, int], Spec] = {}

    def stroke(
        self, key: tuple[str, str], table: str, row: int, note: str, shape: str = "line"
    ) -> None:
        points = self._grid.course(table, row)
        self._strokes.append({"key": self._key(*key, shape), "note": note, "points": points})

    def mark(self, key: tuple[str, str], bus: int, size: float, note: str) -> None:
        number = self._key(*key, "dot")
        name = self._grid.case.column("buses", "name")[bus]
        blank = {"key": number, "bus": int(bus), "size": 0.0, "note": f"At {name}:"}
        mark = self._marks.setdefault((int(bus), number), blank)
        mark["size"] = round(mark["size"] + abs(float(size)), 3)
        if mark["note"].count("\n") < 8:
            mark["note"] += f"\n{note}"

    def chart(self, caption: str, **layers: Spec) -> Chart:
        keys = [dict(zip(("name", "colour", "shape"), key, strict=True)) for key in self._keys]
        marks = sorted(self._marks.values(), key=lambda mark: -mark["size"])
        return Chart(
            "map", caption, {"keys": keys, "strokes": self._strokes, "marks": marks, **layers}
        )

    def _key(self, name: str, colour: str, shape: str) -> int:
        return self._keys.setdefault((name, colour, shape), len(self._keys))
