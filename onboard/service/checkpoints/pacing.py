"""How long a checkpoint can wait while the recording holds what came after the last one."""

BUDGET_BYTES_S = 40e6 / 3600
SHORTEST_S = 20.0
LONGEST_S = 900.0  # This overrides the limit on bytes, since a start has to replay this much.
LONGEST_DELAY_S = 3600.0


class Pacer:
    """It spaces checkpoints to keep within the limit on bytes written. Idle time does not allow a later burst."""

    def __init__(self) -> None:
        self._counted_bytes = 0
        self._allowed_s = self._saved_s = float("-inf")

    def saved(self, time_s: float) -> None:
        self._saved_s = time_s

    def is_due(self, now_s: float, written_bytes: int) -> bool:
        """`written_bytes` counts from the start."""
        if new_bytes := written_bytes - self._counted_bytes:
            self._counted_bytes = written_bytes
            self._allowed_s = min(max(self._allowed_s, now_s) + new_bytes / BUDGET_BYTES_S, now_s + LONGEST_DELAY_S)
        return now_s >= min(max(self._allowed_s, self._saved_s + SHORTEST_S), self._saved_s + LONGEST_S)
