"""Runs with more channels than a map holds, as `replay` and `refine` open them."""

from hostlink.model.events import Sample
from onboard.field.settings import MAX_CHANNELS
from onboard.replay.sources import open_sources
from tests.hostlink.formats.common.test_channel_choice import corridor, saved


def test_two_runs_leave_room_for_a_camera_and_keep_what_the_config_names(tmp_path):
    days = [saved(tmp_path / str(first), corridor(0, 30, first)).path for first in (0, 100)]
    (days[0] / "run.toml").write_text('[vectors]\nb = ["ap0", "ap1"]\n[field.channel.ap129]\nlength = 2\n')
    (days[1] / "frames.csv").write_text("t,image\n0,a.jpg\n")
    (days[1] / "a.jpg").write_bytes(b"picture")
    sources = open_sources(days, [], True, None)
    read = {name for each in sources for event in each.events() if isinstance(event, Sample) for name in event.values}
    assert read == {*sources[0].channels, *sources[1].channels} >= {"ap0", "ap1", "ap129"}
    assert len(read) == MAX_CHANNELS - len(sources[0].config.features.channels)
    assert "the most useful are kept" in sources[0].warnings()[0]
