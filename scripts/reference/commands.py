"""docs/commands.md: every command and flag."""

import argparse
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from cbs.cli.main import COMMANDS, build_parser
from cbs.sim.experiment import Experiment
from scripts.reference.markdown import UndescribedError, document, table

_HEADINGS = ("Argument", "Meaning")
_INTRODUCTION = (
    "A command that takes a configuration takes it as `--config FILE`, or without the flag if its "
    "name ends in `.toml`. `cbs --version` prints the version."
)


class Flag(NamedTuple):
    """The cells of a row."""

    usage: str
    meaning: str


class Command(NamedTuple):
    """A command, or one action of it such as `cbs keys list`."""

    name: str
    summary: str
    flags: list[Flag]


def page() -> str:
    """Return the page's text. A flag that several commands share is explained once."""
    commands = [c for name in COMMANDS for c in described(name, _parsers(build_parser(name))[name])]
    counts = Counter(flag for command in commands for flag in command.flags)
    shared = [flag for flag, count in counts.items() if count > 1]
    # Two flags of one name could not be told apart in one list, so the rarer stays with its commands.
    shared = list({flag.usage: flag for flag in sorted(shared, key=counts.__getitem__)}.values())
    blocks = [_INTRODUCTION]
    for command in commands:
        others = ", ".join(flag.usage for flag in command.flags if flag in shared)
        blocks += [
            f"## `cbs {command.name}`",
            command.summary + (f" [Shared](#shared-arguments): {others}." if others else ""),
            table(_HEADINGS, [flag for flag in command.flags if flag not in shared]),
        ]
    return document("Commands", [*blocks, "## Shared arguments", table(_HEADINGS, sorted(shared))])


def _parsers(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    """Return the parsers below this one."""
    lists = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {name: below for action in lists for name, below in action.choices.items()}


def described(name: str, parser: argparse.ArgumentParser) -> Iterator[Command]:
    """Yield the command of this parser, or each of its actions."""
    if actions := _parsers(parser):
        for action, below in actions.items():
            yield from described(f"{name} {action}", below)
        return
    if not parser.description:
        raise UndescribedError(f"cbs {name} needs a description")
    summary, on_the_other_page = (
        " ".join(filter(None, [parser.description, parser.epilog])),
        ["help"],
    )
    if name == "simulate":
        summary += " Each [key of an experiment](configuration.md#an-experiment) is a flag too."
        on_the_other_page += Experiment.model_fields
    flags = [_flag(name, a) for a in parser._actions if a.dest not in on_the_other_page]
    yield Command(name, summary, flags)


def _flag(command: str, action: argparse.Action) -> Flag:
    value = str(action.metavar or "|".join(action.choices or ()) or action.dest.upper())
    value += "..." if action.nargs in ("+", "*") else ""
    usage = " ".join([*action.option_strings, *([value] if action.nargs != 0 else [])])
    meaning = (action.help or "") % vars(action)
    if not re.sub(r"\(?default:.*", "", meaning).strip():
        raise UndescribedError(f"cbs {command} {usage} needs a help text, beside its default")
    required = " (required)" if action.required and action.option_strings else ""
    return Flag(f"`{usage}`", meaning + required)
