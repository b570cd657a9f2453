"""Preventive security: flows stay within their limits after each contingency, with no redispatch.

Among existing lines, the flows after it follow from outage factors. Candidate circuits change those
factors, so each has a `rerouted` flow by contingency, which obeys the voltage law if it is built.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.contingencies import contingencies
from hpc_cep.errors import InputError
from hpc_cep.model.component import BlockBuilder, BlockData, Component, RowFamily
from hpc_cep.model.network import topology
from hpc_cep.model.network.circuits import circuit_ratings

_NEGLIGIBLE = 1e-9


class SecurityConstraints(Component):
    def fill(self, data: BlockData) -> None:
        """Give a block the rating of each circuit that is built, for use after a contingency."""
        case, count = data.case, data.case.count("circuits")
        if count and len(case.derived(contingencies).branches):
            most_mw, _ = case.derived(topology.bounds_after_contingency)
            usable = np.minimum(circuit_ratings(data), most_mw)
            data.input("circuit_rating", data.added("circuit") * usable)

    def equations(self, b: BlockBuilder) -> None:
        """Add every contingency's variables, and its limits as lazy rows."""
        if len(b.case.derived(contingencies).branches):
            rows = b.case.derived(_ContingencyRows)
            for name in ("rerouted", "turned"):
                b.variable(name, rows.sizes[name])
            for name, (table, row_family) in rows.families.items():
                b.screened_rows(name, table, row_family)


@dataclass(frozen=True)
class _Response:
    """The change in each line's flow, and in the angle across each circuit, by cause."""

    flows: Floats
    angles: Floats


class _LineSensitivities:
    """How the existing lines respond to a flow on a circuit, or to an angle within one of them."""

    def __init__(self, case: Case) -> None:
        """Factorise the existing lines' DC power flow, and find its response to each circuit."""
        island = topology.islands(case, "lines")
        free = ~topology.is_first(island)
        lines, circuits = (_incidence(case, table) for table in ("lines", "circuits"))
        x = sparse.diags_array(topology.reactance(case, "lines"))
        system = sparse.block_array([[x, -lines[:, free]], [lines[:, free].T, None]], format="csc")
        try:
            self._factors = splu(system)
        except RuntimeError:
            raise InputError(
                f"{case.column('contingencies', 'origin')[0]}: there are no outage factors, since "
                "lines whose reactances add up to zero form a loop"
            ) from None
        self._lines, self._across = len(x.diagonal()), circuits[:, free]
        drawn = np.r_[np.zeros((self._lines, circuits.shape[0])), -self._across.T.toarray()]
        self.to_circuits = self._respond(drawn)
        crossing = (circuits @ (island[:, None] == np.unique(island)).astype(float)).round()
        self.crossing = crossing[:, crossing.any(axis=0)]
        """By circuit and island that a circuit leaves or enters: 1, −1 or 0."""

    def to_opening(self, line: int) -> _Response:
        """Return the response of flows and angles to a unit angle inserted in one line."""
        return self._respond(1.0 * (np.arange(self._factors.shape[0]) == line)[:, None])

    def _respond(self, causes: Floats) -> _Response:
        """Solve the DC power flow of the existing lines for each column of `causes`."""
        found = self._factors.solve(causes) if causes.size else causes
        return _Response(found[: self._lines], self._across @ found[self._lines :])


class _ContingencyRows:
    """The N-1 security constraints of one step, for all contingencies, as matrix `families`.

    A contingency's effects are linear in its `changes`. Those are the lost line's flow, the change
    in each candidate circuit's flow (`rerouted`), and then angle offsets (`turned`). Each island of
    existing lines may have an offset, and so may one side of a lost bridge against the other.
    """

    def __init__(self, case: Case) -> None:
        """Compute the outage factors, and build the rows of every contingency."""
        self._case, self._network, own = case, _LineSensitivities(case), case.derived(contingencies)
        lines, circuits = case.count("lines"), case.count("circuits")
        turns = self._network.crossing.shape[1] + bool(circuits)
        self.sizes = {
            "line_flow": lines, "line_ceiling": lines, "circuit_flow": circuits,
            "circuit_rating": circuits, "closed": circuits,
            "rerouted": circuits * len(own.branches), "turned": turns * len(own.branches),
        }  # fmt: skip
        ends = np.cumsum([0, *self.sizes.values()])
        self._at = dict(zip(self.sizes, map(np.arange, ends, ends[1:]), strict=False))
        self._width = int(ends[-1])
        self._found: dict[tuple[str, str], list[tuple[Ints, sparse.csr_array, Floats]]] = {}
        for number, (lost, overload) in enumerate(zip(own.branches, own.overload, strict=True)):
            self._changes = np.r_[
                min(lost, lines - 1),
                self._at["rerouted"][number * circuits : (number + 1) * circuits],
                self._at["turned"][number * turns : (number + 1) * turns],
            ].clip(min=0)
            flows, angles = self._response_to_loss(lost)
            self._add_line_limits(flows, lost, overload)
            if circuits:
                self._add_circuit_rows(angles, lost - lines, overload)
        self.families = {
            name: (table, self._row_family(parts)) for (name, table), parts in self._found.items()
        }
        self._found.clear()

    def _response_to_loss(self, lost: int) -> tuple[Floats, Floats]:
        """Return the sensitivities of line flows and circuit angles to `changes`, after an outage.

        The loss of a line is modelled by inserting the angle in it that cancels its flow. No angle
        can do that for a bridge, so a row is added that holds the bridge's flow at zero.
        """
        network, lines = self._network, self.sizes["line_flow"]
        flows = np.zeros((lines, len(self._changes)))
        angles = np.zeros((self.sizes["closed"], len(self._changes)))
        rerouted = slice(1, 1 + len(angles))
        flows[:, rerouted] = network.to_circuits.flows
        angles[:, rerouted] = network.to_circuits.angles
        angles[:, rerouted.stop :][:, : network.crossing.shape[1]] = network.crossing
        if lost < lines:
            opening, carried = network.to_opening(lost), flows[lost] + np.eye(1, len(self._changes))
            if abs(own := opening.flows[lost, 0]) > _NEGLIGIBLE:
                flows = flows - opening.flows / own * carried
                return flows, angles - opening.angles / own * carried
            angles[:, -1:] += opening.angles
            self._add("flow_on_a_lost_bridge", "lines", np.array([lost]), on_changes=carried)
        return flows, angles

    def _add_line_limits(self, flows: Floats, lost: int, overload: float) -> None:
        """Add the emergency ratings of those lines that losing branch `lost` could overload."""
        rated = np.isfinite(self._case.column("lines", "rating_mw"))
        moves = (abs(flows) > _NEGLIGIBLE).any(axis=1) & (np.arange(len(flows)) != lost)
        if not self.sizes["closed"]:  # most lines have more emergency room than they could need
            least, most = self._case.derived(_line_limit_range)
            moves[moves] = ~(abs(flows[moves, 0]) * most[lost] <= (overload - 1) * least[moves])
        lines = np.flatnonzero(rated & moves)
        self._add(
            "rating_after_a_contingency",
            "lines",
            lines,
            on_changes=flows[lines],
            own="line_flow",
            room=("line_ceiling", -overload),
        )

    def _add_circuit_rows(self, angles: Floats, lost: int, overload: float) -> None:
        """Add the circuits' ratings, big-M voltage law and island balances after a contingency."""
        case, every = self._case, np.arange(len(angles))
        rerouted, intact = np.eye(len(angles), angles.shape[1], k=1), every != lost
        self._add(
            "circuit_rating_after_a_contingency",
            "circuits",
            every,
            on_changes=rerouted,
            own="circuit_flow",
            room=("circuit_rating", -overload * intact),
        )
        x = topology.reactance(case, "circuits")
        to_mw = 1 / np.where(x == 0, 1.0, abs(x))
        bounds = topology.circuit_bounds, topology.bounds_after_contingency
        big_m = (to_mw * sum(case.derived(own)[1] for own in bounds))[intact]
        law = to_mw[:, None] * (angles - x[:, None] * rerouted)
        self._add(
            "voltage_law_after_a_contingency",
            "circuits",
            every[intact],
            on_changes=law[intact],
            room=("closed", big_m),
            most=big_m,
        )
        crossing = self._network.crossing.T
        self._add(
            "balance_after_a_contingency",
            "circuits",
            abs(crossing).argmax(axis=1),
            on_changes=crossing @ rerouted,
        )

    def _add(
        self,
        name: str,
        table: str,
        members: Ints,
        on_changes: Floats,
        own: str = "",
        room: tuple[str, Floats | float] = ("", 0.0),
        most: Floats | float = 0.0,
    ) -> None:
        """Add the rows |own[member] + on_changes @ changes| + factor · input[member] ≤ most.

        `own` names a variable, and `room` is the input's name with its factor.
        """
        shape = len(members), self._width

        def picked(variable: str, factor: Floats | float) -> sparse.csr_array:
            if not variable:
                return sparse.csr_array(shape)
            at = np.arange(len(members)), self._at[variable][members]
            return sparse.csr_array((factor * np.ones(len(members)), at), shape)

        rows, columns = np.nonzero(abs(on_changes) > _NEGLIGIBLE)
        value = sparse.csr_array((on_changes[rows, columns], (rows, self._changes[columns])), shape)
        value, rest = value + picked(own, 1.0), picked(*room)
        for signed in (value, -value):
            part = members, signed + rest, most * np.ones(len(members))
            self._found.setdefault((name, table), []).append(part)

    def _row_family(self, parts: list[tuple[Ints, sparse.csr_array, Floats]]) -> RowFamily:
        """Stack the rows of all contingencies, and split their columns by variable."""
        members, matrices, most = zip(*parts, strict=True)
        matrix = sparse.vstack(matrices, format="csr")
        terms = {name: matrix[:, at] for name, at in self._at.items()}
        used = {name: term for name, term in terms.items() if term.nnz}
        return RowFamily(np.concatenate(members), used, np.concatenate(most))


def _line_limit_range(case: Case) -> tuple[Floats, Floats]:
    """Return each line's least and greatest limit in MW, over all steps and plans."""
    rating, less, more = (
        case.column("lines", column) for column in ("rating_mw", "min_new_mw", "max_new_mw")
    )
    low, high = case.extremes("lines", "max_loading")
    least, most = rating + less.clip(max=0), rating + more.clip(min=0)
    return np.where(np.isinf(least), 0, least) * low, most * np.where(np.isinf(most), 1, high)


def _incidence(case: Case, table: str) -> sparse.csr_array:
    """Return the branch-by-bus incidence matrix: 1 at the from_bus and −1 at the to_bus."""
    count = case.count(table)
    at = np.tile(np.arange(count), 2), np.concatenate(topology.ends(case, table))
    return sparse.csr_array((np.repeat([1.0, -1.0], count), at), (count, case.count("buses")))
