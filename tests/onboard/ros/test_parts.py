import logging

import numpy as np

from hostlink.link.protocol.keys import RobotKeys
from onboard.ros.geometry import shades, topic_names
from onboard.ros.run_folder import mark_spent, new_run_folder


def test_a_grid_runs_from_low_to_high_and_leaves_unmapped_cells_unknown():
    assert shades(np.array([[-5.0, np.nan], [0.0, 5.0]])).tolist() == [[1, -1], [50, 98]]
    assert shades(np.full((1, 2), np.nan)).tolist() == [[-1, -1]]


def test_every_channel_gets_a_topic_name_of_its_own_that_ros_accepts():
    assert topic_names(("temp (C)", "temp_C", "2g", "µ")) == ["temp_C", "temp_C_2", "channel_2g", "channel"]


def test_a_start_keeps_an_earlier_drive_that_has_no_result_and_shares_the_pairing(tmp_path, caplog):
    def drive():
        (recording := new_run_folder(tmp_path) / "recording").mkdir()
        (recording / "poses-000001.mcap").touch()
        return recording.parent

    killed, finished = drive(), drive()
    mark_spent(finished)
    (own := tmp_path / "ros-drives" / "notes" / "keys").mkdir(parents=True)
    with caplog.at_level(logging.WARNING):
        new = drive()
    assert set((tmp_path / "ros-drives").iterdir()) == {killed, new, own.parent}
    assert str(killed) in caplog.text
    assert RobotKeys(new).secret() == RobotKeys(tmp_path).secret()
