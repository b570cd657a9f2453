"""Running spokes: between hub steps on the hub's ranks, or at their own pace on their own."""

from dataclasses import asdict, dataclass, field

from hpc_cep.case.settings import SolveSettings
from hpc_cep.parallel.board import State
from hpc_cep.parallel.crew import RankCrew
from hpc_cep.parallel.roles import Context, Finding, News, Spoke, Trial
from hpc_cep.parallel.team import Call, Host

_FEWEST_RANKS_TO_SPARE = 4


def share_out(ranks: int, blocks: int, spokes: int) -> tuple[int, int]:
    """How many ranks serve the hub, and how many spokes get one to themselves."""
    spare = (ranks - 1) // 2 if ranks >= _FEWEST_RANKS_TO_SPARE else 0
    own = min(spokes, max(spare, ranks - blocks))
    return min(ranks - own, blocks), own


class SpokeService:
    def __init__(
        self,
        host: Host,
        kind: type[Spoke],
        settings: SolveSettings,
        state: State,
        crew: RankCrew | None,
    ) -> None:
        self._host, self._spoke = host, kind(host.services["problem"], settings, state, crew)

    def work(self, news: News, seconds: float) -> tuple[Finding, State]:
        return self._spoke.work(news, self._host.deadline(seconds)), self._spoke.state()


@dataclass
class _Seat:
    name: str
    rank: int
    alone: bool
    mark: int = 0
    trials: list[Trial] = field(default_factory=list)
    seen: object = None
    busy: bool = True
    working: bool = False


class Spokes:
    def __init__(self, context: Context, kinds: list[type[Spoke]], own_ranks: int) -> None:
        self._context, self._seats, self._posts = context, [], 0
        team, hub_ranks = context.team, context.pool.ranks
        for number, kind in enumerate(kinds):
            alone, crew = number < own_ranks, None
            if kind.uses_crew and not alone:
                crew = RankCrew(team, f"{kind.name} master", hub_ranks, context.problem.blocks)
            rank = hub_ranks + number if alone else 0
            saved = context.board.states.get(kind.name, {})
            state, trials = saved.get("own", {}), saved.get("trials", {}).values()
            self._seats.append(_Seat(kind.name, rank, alone, trials=[Trial(**t) for t in trials]))
            team.install([rank], kind.name, SpokeService, kind, context.settings, state, crew)

    def describe(self) -> str:
        return ", ".join(
            f"{seat.name} ({f'on rank {seat.rank}' if seat.alone else 'between hub steps'})"
            for seat in self._seats
        )

    def exchange(self, wait: bool) -> bool:
        """Take in what the spokes found, and send them news. False once none has more to do.

        A spoke on its own rank is waited for only if `wait`, which is for a hub with no work.
        """
        team = self._context.team
        inline = [seat for seat in self._seats if not seat.alone and self._has_work(seat)]
        answers = [(seat, team.call([self._call(seat)])[0]) for seat in inline]
        working = [seat for seat in self._seats if seat.working]
        if wait and working and not inline:
            team.wait_for_any([seat.rank for seat in working], self._context.deadline)
        answers += [(s, team.finish(s.rank)[0]) for s in working if team.is_done(s.rank)]
        self._absorb(answers, evaluate=True)
        for seat in self._seats:
            if seat.alone and not seat.working and self._has_work(seat):
                team.start([self._call(seat)])
                seat.working = True
        return any(seat.working or self._has_work(seat) for seat in self._seats)

    def stop(self) -> None:
        """Call off the spokes that are at work, and keep the bounds they have reached."""
        team, working = self._context.team, [seat for seat in self._seats if seat.working]
        for seat in working:
            team.cancel(seat.rank)
        self._absorb([(seat, team.finish(seat.rank)[0]) for seat in working], evaluate=False)

    def _version(self) -> object:
        board = self._context.board
        return board.cuts.mark, self._posts, board.posts.get("committing", False)

    def _has_work(self, seat: _Seat) -> bool:
        return not self._context.board.closed and (seat.busy or seat.seen != self._version())

    def _call(self, seat: _Seat) -> Call:
        board = self._context.board
        news = News(
            board.cuts.since(seat.mark), seat.trials, board.lower, board.upper,
            self._context.aim, board.iteration, dict(board.posts),
        )  # fmt: skip
        seat.mark, seat.trials, seat.seen = board.cuts.mark, [], self._version()
        return Call(seat.rank, seat.name, "work", (news, self._context.deadline.seconds))

    def _absorb(self, answers: list[tuple[_Seat, tuple[Finding, State]]], evaluate: bool) -> None:
        board = self._context.board
        for seat, (finding, state) in answers:
            seat.working, seat.busy = False, finding.busy or bool(finding.queries)
            board.states[seat.name] = {"own": state, "trials": {}}
            board.prove(finding.lower)
            board.posts |= finding.posts
            self._posts += bool(finding.posts)
        for _, (finding, _) in answers:
            if evaluate and finding.to_tighten is not None and not board.closed:
                self._context.tighten(finding.to_tighten)
        proposed = [(seat, query) for seat, (finding, _) in answers for query in finding.queries]
        if evaluate and proposed and not board.closed:
            trials = self._context.evaluate([query for _, query in proposed])
            for (seat, _), trial in zip(proposed, trials, strict=True):
                seat.trials.append(trial)
                board.states[seat.name]["trials"][str(len(seat.trials))] = asdict(trial)
