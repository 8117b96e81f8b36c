"""100 `kill -9`s of the real service, at its default checkpoint interval."""

import random
import statistics

import pytest

from tests.onboard.service.kills import MOMENTS, TARGET_S, kill_repeatedly


@pytest.mark.timeout(7200)
def test_100_kills_lose_no_map_and_at_most_its_last_5_s(tmp_path):
    moments = ["mapping", *random.Random(1).choices(MOMENTS, k=99)]
    losses_s = kill_repeatedly(tmp_path, moments, seed=1, report=lambda text: print(text, flush=True))
    print(f"the {len(losses_s)} kills of a driving robot lost its last", end=" ")
    print(f"{statistics.median(losses_s):.1f} s (median) to {max(losses_s):.1f} s (most; target: {TARGET_S:g} s)")
    assert max(losses_s) <= TARGET_S
