"""Describes the command line and the Python interface of whichever fieldslap is imported, as JSON data."""

import argparse
import contextlib
import dataclasses
import enum
import inspect
from unittest import mock

import fieldslap
from fieldslap.cli import main


class _Built(Exception):
    pass


def command_line():
    """Each command's arguments, by the words that lead to it."""
    return {words: _arguments(parser) for words, parser in parsers().items()}


def parsers():
    top = _parser([])
    commands = {"": top}
    for name in _subcommands(top):
        parser = _subcommands(_parser([name]))[name]  # a command's flags are added only when it is chosen
        commands[name] = parser
        commands |= {f"{name} {step}": each for step, each in _subcommands(parser).items()}
    return commands


def python_interface():
    return {name: _described(getattr(fieldslap, name)) for name in fieldslap.__all__}


def fitted_attributes():
    model = fieldslap.UncertainPositionRegressor("linearised", length=2.0, sigma=1.0, noise=0.1)
    model.fit([[0.0], [1.0], [3.0]], [1.0, 1.1, -0.5], position_sd=0.1)
    return sorted(name for name in dir(model) if name.endswith("_") and not name.startswith("_"))


def _parser(words):
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=_Built) as parse,
        contextlib.suppress(_Built),
    ):
        main(words)
    return parse.call_args.args[0]


def _subcommands(parser):
    return next((action.choices for action in parser._actions if action.nargs == argparse.PARSER), {})


def _arguments(parser):
    arguments, position = {}, 0
    for action in parser._actions:
        position += not action.option_strings
        for name in action.option_strings or [f"positional {position}"]:
            arguments[name] = {
                "nargs": action.nargs,
                "required": action.required and action.nargs != "*",
                "repeatable": isinstance(action, argparse._AppendAction),
                "choices": action.choices and [str(choice) for choice in action.choices],
            }
    return arguments


def _described(kind):
    own = {name for base in kind.__mro__ if base.__module__ not in ("builtins", "enum") for name in vars(base)}
    members = {name for name in own if not name.startswith("_") or name in ("__init__", "__enter__", "__exit__")}
    if issubclass(kind, enum.Enum):
        members = set()
    methods = {name for name in members if inspect.isfunction(getattr(kind, name, None))}
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return {
        "bases": [base.__name__ for base in kind.__mro__ if base.__module__ == "builtins"],
        "attributes": sorted(members - methods | fields),
        "values": {each.name: each.value for each in kind} if issubclass(kind, enum.Enum) else {},
        "methods": {name: _parameters(getattr(kind, name)) for name in sorted(methods)},
    }


def _parameters(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]
