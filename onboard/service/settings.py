"""The `[console]` and `[state]` tables."""

from hostlink.settings import Table


class ConsoleSettings(Table, frozen=True):
    port: str | None = None


class StateSettings(Table, frozen=True):
    dir: str | None = None
