"""What the top of the page says, for each thing that can be wrong and for an older robot."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.dashboard.condition import Doing, Link, live_condition, saved_condition
from hostlink.model.estimates import PoseState
from hostlink.model.health import HealthReport, fitting_fields

SOUND, MAPPING = Link(True, "", 0.2, 0.2, 1.0), Doing(PoseState.FIELD_AIDED, True)
WELL = {"verdict": "good", "faults": [], "warnings": ["a remark"]}
FULL = "the disk is full: cannot save to /var/lib/fieldslap"


def top(health, link=SOUND, doing=MAPPING, has_channels=True):
    condition = live_condition(link, doing, fitting_fields(health, HealthReport), has_channels)
    return condition.tone, [line.title for line in condition.lines]


@pytest.mark.parametrize(
    ("health", "others", "tone", "title"),
    [
        ({}, {}, "good", "Working: mapping, verdict good"),
        ({"faults": [FULL], "warnings": [FULL]}, {}, "bad", "the disk is full"),
        ({"verdict": "doubtful", "reasons": ["few revisits"]}, {}, "warn", "Verdict doubtful: few revisits"),
        ({"verdict": "failed"}, {}, "bad", "Verdict failed"),
        ({}, {"doing": Doing(PoseState.FIXES, False)}, "warn", "Not mapping"),
        (
            {"localise_only": True},
            {"doing": Doing(PoseState.FIXES, False)},
            "good",
            "Working: localising, verdict good",
        ),
        ({}, {"has_channels": False}, "warn", "No reading yet, so nothing is mapped"),
        ({}, {"link": replace(SOUND, pose_age_s=6.0)}, "bad", "No new pose for 6.0 s"),
        ({}, {"link": replace(SOUND, pose_age_s=None), "doing": None}, "warn", "No pose yet"),
        ({}, {"link": replace(SOUND, age_s=14.0)}, "bad", "No data for 14 s"),
    ],
)
def test_each_state_has_its_words_and_only_a_working_robot_is_green(health, others, tone, title):
    assert top(WELL | health, **others) == (tone, [title])


def test_an_older_robot_has_no_verdict_and_none_of_its_warnings_is_played_down():
    health = {"warnings": [], "devices": {"camera": {"ok": True, "detail": "none", "fix": ""}}}
    assert top(health) == ("good", ["Working: mapping"]) and not fitting_fields(health, HealthReport).devices
    assert top(health | {"warnings": [FULL]}) == ("warn", ["the disk is full"])
    assert saved_condition(MAPPING, HealthReport(), None).lines[0].title == "No verdict was saved with this drive"


PLAIN = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=20),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["ok", "detail", "a"]), inner),
    max_leaves=6,
)


@given(st.dictionaries(st.sampled_from(sorted(set(HealthReport.__struct_fields__) - {"verdict"})), PLAIN))
def test_keys_of_any_shape_do_not_hide_a_failed_verdict(health):
    assert top(health | {"verdict": "failed"})[0] == "bad"
