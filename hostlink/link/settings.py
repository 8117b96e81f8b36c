"""The `[link]` table."""

from hostlink.settings import Table


class LinkSettings(Table, frozen=True):
    listen: str = "127.0.0.1:7707"
