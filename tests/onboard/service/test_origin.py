from collections import Counter

import pytest

from hostlink.formats.common.settings import parse
from hostlink.formats.gps.fixes import GpsSettings, Position
from onboard.config import Config
from onboard.service import origin as origin_module
from onboard.service.origin import KeptOrigin
from tests.onboard.service.harness import TABLES

CONFIG = parse(TABLES, Config, "test")


def fix_at(origin, longitude_deg):
    return origin.place(Position(longitude_deg, 48.0, 3.0), 0.0, GpsSettings("gpsd"), Counter())


def test_a_configured_origin_wins_over_a_saved_one_and_is_never_forgotten(tmp_path):
    fix_at(KeptOrigin(CONFIG, tmp_path), 11.0)
    assert KeptOrigin(CONFIG, tmp_path).applied_to(CONFIG).area.origin == (11.0, 48.0)
    origin = KeptOrigin(parse(TABLES | {"area": TABLES["area"] | {"origin": [12, 48]}}, Config, "test"), tmp_path)
    assert fix_at(origin, 11.0).x_m == pytest.approx(-74_621, abs=5)
    assert not origin.forget_if_elsewhere(tmp_path / "map.ckpt") and origin.degrees == (12, 48)


@pytest.mark.parametrize(
    "text", ['{"version":1,"orig', '{"version":2,"origin":[1,2]}', '{"version":1,"origin":[1,99]}']
)
def test_a_file_that_cannot_be_read_is_named_and_left_as_it_is(tmp_path, text):
    (tmp_path / "origin.json").write_text(text)
    origin = KeptOrigin(CONFIG, tmp_path)
    assert fix_at(origin, 11.0) and "origin.json" in origin.warnings()[0]
    assert (tmp_path / "origin.json").read_text() == text


def test_saving_is_tried_again_until_the_disk_takes_it(tmp_path, monkeypatch):
    monkeypatch.setattr(origin_module, "RETRY_S", 0.0)
    origin = KeptOrigin(CONFIG, tmp_path / "state")
    assert fix_at(origin, 11.0) and "set [area] origin = [11.0, 48.0]" in origin.warnings()[0]
    (tmp_path / "state").mkdir()
    assert fix_at(origin, 11.001) and not origin.warnings()
    assert KeptOrigin(CONFIG, tmp_path / "state").degrees == (11.0, 48.0)
