"""Working out, from the engine's log, when the robot was moved without its odometry's knowledge."""

from calibration.refine.drive import Move


class MoveFinder:
    """The engine notices a move only some time after it. This looks back to where it must have been."""

    def __init__(self) -> None:
        self.moves: list[Move] = []
        self.trusted = 0  # the last moment with a fix that agreed, or of a known pose
        self._begun = 0
        self._refused: int | None = None  # the first moment since `trusted` with a fix that did not agree
        self._suspected: tuple[int, int] | None = None  # when the robot, now lost, may have been moved

    def begin(self, now: int) -> None:
        self._begun = now
        self.trust(now)

    def trust(self, now: int) -> None:
        self.trusted, self._refused, self._suspected = now, None, None

    def refuse(self, now: int) -> None:
        self._refused = now if self._refused is None else self._refused

    def forget_refusals(self) -> None:
        self._refused = None

    def suspect(self, after: int, until: int) -> None:
        self._suspected = after, until

    def jump(self, distance_m: float, lost: bool) -> None:
        """The pose has jumped this far, at the end of a search or to follow a run of refused fixes."""
        if self._suspected or lost:
            self.confirm(distance_m)
        elif self._refused is not None:
            self._add(self.trusted, self._refused, distance_m)

    def confirm(self, distance_m: float) -> None:
        """Any move that was suspected took place."""
        if self._suspected:
            self._add(*self._suspected, distance_m)
        self._suspected = None

    def _add(self, after: int, until: int, distance_m: float) -> None:
        after = max(after, self._begun, self.moves[-1].until if self.moves else 0)
        if after < until:
            self.moves.append(Move(after, until, distance_m))
