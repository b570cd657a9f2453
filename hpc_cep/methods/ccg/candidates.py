"""What is known of the plans that have been tried, and of the realisations that hurt them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.recourse.realisations import RealisationSpace
from hpc_cep.decomposition.recourse.recourse import RecourseResult
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.part_states import PartStates
from hpc_cep.runtime.messages import State


@dataclass
class Candidate:
    """A plan whose worst-case cost, investment included, lies between `at_least` and `at_most`.

    `worst` has each part's worst known realisation, end to end, and `floors` a lower bound on each
    one's cost. `commitments` are for those, by the part's number. `slack` is the absolute tolerance
    of the last branch and bound on the plan's worst case. If `tight`, the floors respect
    integrality, and if `searched`, every part has had a full search. `ceilings` has each part's
    proven upper bound, once a proof has begun. The fields' names are stored in checkpoints.
    """

    plan: Floats
    investment: float
    floors: Floats
    worst: Floats
    at_most: float = inf
    slack: float = inf
    commitments: dict[str, Floats] = field(default_factory=dict)
    tight: bool = False
    searched: bool = False
    ceilings: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def at_least(self) -> float:
        """The investment plus the parts' lower bounds: infinite if any part is infeasible."""
        return inf if (self.floors == inf).any() else self.investment + float(self.floors.sum())


class CandidatePool:
    """The plans that were tried, and by part the `known` bad realisations, most useful first."""

    def __init__(
        self, spaces: list[RealisationSpace], states: PartStates, state: State, most: int
    ) -> None:
        """Restore the pool, or start with each part's nominal realisation as its only known one.

        A part keeps at most `most` realisations.
        """
        self._most, self._states = most, states
        self._spaces, self._ends = spaces, np.cumsum([0, *(own.size for own in spaces)])
        saved = state.get("entries", {})
        self.entries = [Candidate(**saved[key]) for key in sorted(saved, key=int)]
        self.take_known(state)

    def take_known(self, state: State) -> None:
        """Replace the known realisations by those in a pool's state. The plans stay."""
        spaces, self._round = self._spaces, state.get("round", 0)
        counts = state.get("counts", np.ones(len(spaces), int))
        self.known = unpacked(state.get("known", np.zeros(self._ends[-1])), counts, spaces)
        self._scores = np.split(state.get("scores", np.zeros(len(spaces))), np.cumsum(counts)[:-1])

    def state(self) -> State:
        return {
            "entries": {str(at): dict(vars(entry)) for at, entry in enumerate(self.entries)},
            "round": self._round,
            "counts": np.array([len(own) for own in self.known]),
            "known": np.concatenate([own.ravel() for own in self.known]),
            "scores": np.concatenate(self._scores),
        }

    def find(self, plan: Floats) -> Candidate | None:
        alike = (e for e in self.entries if np.allclose(e.plan, plan, rtol=1e-12, atol=1e-10))
        return next(alike, None)

    def entry(self, plan: Floats, investment: float) -> Candidate:
        """Return a plan's candidate, or a new one that is not in the pool yet."""
        floors, worst = np.full(len(self._spaces), -inf), np.zeros(self._ends[-1])
        return self.find(plan) or Candidate(plan, investment, floors, worst)

    def enter(self, entry: Candidate) -> None:
        """Add a candidate to the pool, unless its plan is there already."""
        if self.find(entry.plan) is None:
            self.entries.append(entry)

    def ranked(self) -> list[Candidate]:
        """Return the plans that no known realisation makes infeasible, most promising first."""
        feasible = (entry for entry in self.entries if np.isfinite(entry.at_least))
        return sorted(feasible, key=lambda entry: entry.at_least)

    def best(self) -> Candidate | None:
        """Return the feasible candidate whose known worst cost is least, if there is one."""
        return next(iter(self.ranked()), None)

    def by_part(self, worst: Floats) -> list[Floats]:
        """Split realisations that lie end to end into one for each part."""
        return np.split(worst, self._ends[1:-1])

    def record(self, entry: Candidate, found: dict[int, list[RecourseResult]]) -> None:
        """Update a candidate's lower bounds and worst realisations where `found` has worse ones.

        `found` has each part's results, worst first. Their realisations also join the known ones.
        """
        self._round += 1
        entry.floors, entry.worst = entry.floors.copy(), entry.worst.copy()
        for part, own in found.items():
            floor = inf if own[0].cost == inf else own[0].floor
            committed = own[0].commitment is not None and floor == entry.floors[part]
            if floor > entry.floors[part] or committed:
                if own[0].commitment is not None:
                    entry.commitments = entry.commitments | {str(part): own[0].commitment}
                entry.floors[part] = floor
                entry.worst[self._ends[part] : self._ends[part + 1]] = own[0].realisation
            self.remember(part, [each.realisation for each in own])

    def unsearched(self, plan: Floats, fully: bool) -> Flags:
        """Flag the parts whose state under `plan` has had no search, or no full one if `fully`."""
        done = [entry.plan for entry in self.entries if entry.searched or not fully]
        return np.asarray(~self._states.alike(done, plan).any(axis=0))

    def share_floors(self, entry: Candidate) -> None:
        """Give each part's highest floor, with its realisation, to the plans alike to `entry`."""
        entries = [entry, *self.entries]
        alike = self._states.alike([own.plan for own in entries], entry.plan)
        floors = np.where(alike, [own.floors for own in entries], -inf)
        lower, source = alike & (floors < floors.max(axis=0)), floors.argmax(axis=0)
        for at in np.flatnonzero(lower.any(axis=1)).tolist():
            parts = np.flatnonzero(lower[at]).tolist()
            self._copy_worst(entries[at], {part: entries[source[part]] for part in parts})

    def inherit_ceilings(self, entry: Candidate) -> None:
        """Give `entry` the least upper bound that is proven for each of its parts' states.

        A commitment comes with its realisation, since the bound is known to cover only that pair.
        """
        if not len(entry.ceilings):
            entry.ceilings = np.full(len(self._spaces), inf)
        entries = [entry, *(own for own in self.entries if len(own.ceilings))]
        alike = self._states.alike([own.plan for own in entries], entry.plan)
        ceilings = np.where(alike, [own.ceilings for own in entries], inf)
        lower, source = ceilings.min(axis=0) < entry.ceilings, ceilings.argmin(axis=0)
        sources = {k: entries[source[k]] for k in np.flatnonzero(lower).tolist()}
        self._copy_worst(entry, {k: own for k, own in sources.items() if str(k) in own.commitments})
        entry.ceilings = ceilings.min(axis=0)

    def _copy_worst(self, entry: Candidate, sources: dict[int, Candidate]) -> None:
        """Give `entry` some parts' floors, worst realisations and commitments from `sources`."""
        entry.floors, entry.worst = entry.floors.copy(), entry.worst.copy()
        entry.commitments = dict(entry.commitments)
        for part, source in sources.items():
            own, key = slice(self._ends[part], self._ends[part + 1]), str(part)
            entry.floors[part], entry.worst[own] = source.floors[part], source.worst[own]
            if key in source.commitments:
                entry.commitments[key] = source.commitments[key]

    def remember(self, part: int, found: Sequence[Floats]) -> None:
        """Add a part's worst realisation to the known ones, and the others that are unlike it.

        Similar ones would only swell the master. Those that were found longest ago are dropped.
        """
        deviations, worst = self._spaces[part].deviations, found[0]
        kinds = slice(deviations), slice(deviations, None)
        unlike = [
            other
            for other in found[1:]
            if any(abs(other - worst)[own].sum() > worst[own].sum() / 2 for own in kinds)
        ]
        known = np.vstack([worst, *unlike, self.known[part]])
        new = [self._round + OPTIONS.head_start] + [self._round] * len(unlike)
        scores = np.r_[new, self._scores[part]]
        first: dict[bytes, int] = {}
        for at in np.argsort(-scores, kind="stable").tolist():
            first.setdefault((known[at] + 0.0).tobytes(), at)
        kept = list(first.values())[: self._most]
        self.known[part], self._scores[part] = known[kept], scores[kept]


def unpacked(values: Floats, counts: Sequence[int], spaces: list[RealisationSpace]) -> list[Floats]:
    """Split `values` into an array for each part, with `counts` realisations or nodes as rows."""
    sizes = [(count, own.size) for count, own in zip(counts, spaces, strict=True)]
    pieces = np.split(values, np.cumsum([rows * size for rows, size in sizes])[:-1])
    return [piece.reshape(size) for piece, size in zip(pieces, sizes, strict=True)]
