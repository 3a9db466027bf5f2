"""The manual against the product: keys, defaults, flags, messages and links."""

import argparse
import json
import re
import shlex
from pathlib import Path
from pkgutil import resolve_name
from typing import get_args

import pytest
from pydantic import BaseModel

from cbs.cli.main import COMMANDS, build_parser, parse
from cbs.config.agent import AgentSettings
from cbs.config.station import StationSettings
from cbs.control.messages import Report, parse_reply, parse_report
from cbs.emulator.scenario import Scenario
from cbs.links import LINKS
from cbs.station.reasons import REASONS
from cbs.station.records import Kind
from cbs.station.status import Status
from hw import RECEIVERS, TRANSMITTERS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *ROOT.glob("examples/*/*.md")]
DRIVER_PAGES = {"loopback": "configuration", "recording": "recordings", "soapy": "soapy"}


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def fields(model):
    """Yield the name and the description of every field, in nested tables too."""
    for name, field in model.model_fields.items():
        inner = [
            t
            for t in (field.annotation, *get_args(field.annotation))
            if isinstance(t, type) and issubclass(t, BaseModel)
        ]
        if inner:
            yield from fields(inner[0])
        else:
            yield name, field


def missing(names, text):
    return [name for name in names if not re.search(rf"[`.\[]{re.escape(name)}\b", text)]


@pytest.mark.parametrize(
    ("model", "heading"),
    [(StationSettings, "The station"), (AgentSettings, "An agent"), (Scenario, "The emulator")],
)
def test_the_configuration_page_has_just_the_models_keys_with_their_defaults(model, heading):
    section = page("configuration").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| `(?:\w+\.)?(\w+)` \| ([^|]+) \|.*\|$", section)
    keys = [
        (name, field) for name, field in fields(model) if get_args(field.annotation)[:1] != (str,)
    ]
    assert sorted(name for name, _ in rows) == sorted(name for name, _ in keys)
    for name, field in keys:
        if not field.is_required() and field.default is not None:
            default = str(field.default) if isinstance(field.default, Path) else field.default
            assert (name, f"`{json.dumps(default)}`") in rows


@pytest.mark.parametrize(
    ("name", "target"), [*RECEIVERS.items(), *TRANSMITTERS.items(), *LINKS.items()]
)
def test_every_key_of_a_driver_or_link_is_on_its_page(name, target):
    text = page(f"links/{name}" if name in LINKS else DRIVER_PAGES.get(name, "gnuradio"))
    text += page("configuration").split("### `[link]`")[1].split("\n### ")[0] * (name in LINKS)
    assert missing(resolve_name(target).model_fields, text) == []


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for subparser in action.choices.values():
                yield from flags(subparser)
        yield from (
            flag for flag in action.option_strings if flag not in ("-h", "--help", "--version")
        )


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_and_flag_is_documented(command):
    assert f"`cbs {command}`" in page("commands")
    text = "".join(path.read_text() for path in PAGES if f"cbs {command}" in path.read_text())
    # `cbs simulate` has a flag for each key of its file, and lists the keys.
    as_key = {flag: f"`{flag[2:].replace('-', '_')}`" for flag in flags(build_parser(command))}
    assert [flag for flag, key in as_key.items() if flag not in text and key not in text] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_command_line_shown_is_one_that_cbs_takes(path):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", path.read_text(), re.DOTALL))
    for line in re.findall(r"(?m)^cbs (.*?)(?: +\d?[#>&|].*)?$", blocks.replace("\\\n", "")):
        words = shlex.split(line)
        assert parse(words).command == words[0]


def test_every_reason_record_status_field_and_report_field_is_documented():
    assert re.findall(r"(?m)^\| `(\w+)` \|", page("troubleshooting").split("## One SU")[0])[
        1:
    ] == list(REASONS)
    assert missing(get_args(Kind), page("journal")) == []
    assert missing([name for name, _ in fields(Status)], page("commands")) == []
    assert missing([name for name, _ in fields(Report) if name != "type"], page("protocol")) == []


def test_the_protocols_examples_are_valid_messages():
    report, *replies = re.findall(r"```json\n(.*?)```", page("protocol"), re.DOTALL)
    assert parse_report(report.encode()).seq == 17
    assert [parse_reply(reply.encode()).type for reply in replies] == ["command", "refusal"]


def test_the_architecture_page_names_every_folder():
    folders = [
        path.name
        for path in (ROOT / "cbs").iterdir()
        if path.is_dir() and path.name != "__pycache__"
    ]
    assert [name for name in folders if f"`cbs/{name}/`" not in page("architecture")] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_link_leads_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        file = path.parent / target if target else path
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
