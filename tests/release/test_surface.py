"""What the release offered is still offered. Additions pass; removals and changes fail."""

import json
import tomllib

import pytest

import fieldslap
from tests.release import surface
from tests.release.support import CAPTURE, V1, differences, overlay, read_toml, stored, watching

EXAMPLES = stored("surface/examples.json")
AREA = {"area": {"x": [-1.0, 1.0], "y": [-1.0, 1.0], "spacing": 0.25}}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def test_every_command_takes_its_released_arguments():
    released, today = stored("surface/commands.json"), surface.command_line()
    assert released.keys() <= today.keys()
    for command, arguments in released.items():
        assert arguments.keys() <= today[command].keys(), command
        for name, now in today[command].items():
            where, then = f"fieldslap {command}: {name}", arguments.get(name)
            assert not now["required"] or (then and then["required"]), where
            if then:
                assert (then["nargs"], now["nargs"]) in [(then["nargs"],) * 2, (None, "?"), ("+", "*")], where
                assert now["repeatable"] >= then["repeatable"], where
                assert not now["choices"] or set(then["choices"] or ["anything"]) <= set(now["choices"]), where


@pytest.mark.parametrize("name", stored("surface/python.json"))
def test_a_public_name_keeps_its_members_and_signatures(name):
    then, now = stored("surface/python.json")[name], surface.python_interface()[name]
    assert set(then["bases"]) <= set(now["bases"])
    assert set(then["attributes"]) <= set(now["attributes"])
    assert differences(then["values"], now["values"]) == []
    for method, parameters in then["methods"].items():
        today = now["methods"][method]
        by_position = [each for each in parameters if each["kind"] in BY_POSITION]
        assert today[: len(by_position)] == by_position, method
        assert [each for each in parameters if each not in today] == [], method
        added = [each for each in today if each not in parameters and not each["kind"].startswith("VAR_")]
        assert [each for each in added if each["default"] is None] == [], method


def test_a_fitted_regressor_keeps_its_attributes():
    assert set(stored("surface/fitted-attributes.json")) <= set(surface.fitted_attributes())


def test_the_mapper_example_runs():
    names = {}
    exec(*EXAMPLES["python"]["api.md"], names)
    assert names["field"].mean.shape == (2, 21, 21)


def test_the_regressor_examples_run():
    names = {}
    exec("\n".join(EXAMPLES["python"]["survey.md"]), names)
    assert names["model"].positions_.shape == (2, 1)


def test_the_released_configs_and_choices_load():
    configs = [tomllib.loads(text) for texts in EXAMPLES["toml"].values() for text in texts]
    configs += [{table: {key: choice}} for table, key, choice in stored("surface/config-choices.json")]
    for config in configs:
        assert fieldslap.Mapper(overlay(AREA, config)).sample(0.0).state == "dead-reckoning", json.dumps(config)


@pytest.mark.parametrize("estimator", ["slap", "paper", "odometry"])
def test_each_estimator_takes_the_released_config(estimator):
    start = read_toml(V1 / "config/robot.toml")["start"]
    pose = fieldslap.Mapper(V1 / "config/robot.toml", estimator).sample(0.0)
    assert (pose.x_m, pose.y_m) == pytest.approx((start["x"], start["y"]), abs=0.2)


def test_the_watch_page_keeps_its_routes():
    with watching(CAPTURE) as get:
        for route, released in stored("surface/routes.json").items():
            kind, body = get(route)
            assert kind == released["type"] and body, route
            assert [key for key in released["keys"] if key not in body] == [], route
