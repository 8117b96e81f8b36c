"""What `capture` shows while it runs: one line that is redrawn on a terminal, and news of each link."""

import logging
import shutil
import sys
import time
from typing import Self

from hostlink.link.host.download import Download
from hostlink.model.estimates import Grade

PLAIN_INTERVAL_S = 10.0  # between status lines, when they go to a file
_SETTLE_S = 1.5  # a link that is down for less than this is no news
_CLEAR = "\r\x1b[K"

logger = logging.getLogger(__name__)


class StatusLine:
    def __init__(self, downloads: list[Download]) -> None:
        self._downloads = downloads
        self._on_terminal = sys.stderr.isatty()
        self._started_s = self._shown_s = time.monotonic()
        self._told: list[str | None] = [None] * len(downloads)
        self._up_at_s = [self._started_s] * len(downloads)
        self._bytes = 0

    def __enter__(self) -> Self:
        for handler in logging.getLogger().handlers:
            handler.addFilter(self._clear)
        return self

    def __exit__(self, *_: object) -> None:
        self._clear(None)
        for handler in logging.getLogger().handlers:
            handler.removeFilter(self._clear)

    def update(self) -> None:
        now_s = time.monotonic()
        for index, download in enumerate(self._downloads):
            problem = download.connection.problem
            if not problem:
                self._up_at_s[index] = now_s
            settled = not problem or now_s - self._up_at_s[index] > _SETTLE_S
            if problem != self._told[index] and settled and not download.connection.refusal:
                self._told[index] = problem
                logger.info(
                    "%s: %s", download.connection.address, f"{problem}; still trying" if problem else "connected"
                )
        if now_s - self._shown_s < (1.0 if self._on_terminal else PLAIN_INTERVAL_S):
            return
        received = sum(download.connection.received_bytes for download in self._downloads)
        line = self._describe(now_s, (received - self._bytes) / (now_s - self._shown_s))
        self._bytes, self._shown_s = received, now_s
        if self._on_terminal:
            print(_CLEAR + line[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)

    def _describe(self, now_s: float, bytes_s: float) -> str:
        first, *others = downloads = self._downloads
        poses = sum(download.pose_count for download in downloads)
        parts = [f"{now_s - self._started_s:.0f} s", f"{poses:,} poses", f"{bytes_s / 1000:.1f} kB/s"]
        if first.stop:
            parts.append("fetching the rest (Ctrl-C to do without)")
        elif others:
            parts.append(
                f"{sum(each.connection.hello is not None for each in downloads)} of {len(downloads)} connected"
            )
        elif first.connection.hello is None:
            parts.append(f"link down for {now_s - self._up_at_s[0]:.0f} s")
        elif pose := first.state.pose:
            sd_m = abs(pose.var_x_m2 + pose.var_y_m2) ** 0.5
            parts.append(f"({pose.x_m:.2f}, {pose.y_m:.2f}) +- {sd_m:.2f} m, {pose.state}")
            if (verdict := first.state.health.get("verdict")) in (Grade.DOUBTFUL, Grade.FAILED):
                parts.append(f"verdict {verdict}")
        if behind := sorted({name for each in downloads if each.connection.hello for name in each.catching_up}):
            parts.append(f"catching up on {' and '.join(behind)}")
        return " | ".join(parts)

    def _clear(self, _: object) -> bool:
        if self._on_terminal:
            sys.stderr.write(_CLEAR)
        return True
