"""The manual against the product: commands, fields, messages and links."""

import argparse
import re
import shlex
from typing import get_args

import pytest
from pydantic import BaseModel

from cbs.cli.main import COMMANDS, build_parser, parse
from cbs.control.messages import Report, parse_reply, parse_report
from cbs.links.fsk.framing import Framing
from cbs.station.reasons import REASONS
from cbs.station.records import Kind
from cbs.station.status import Status
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *ROOT.glob("examples/*/*.md")]

each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))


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


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for subparser in action.choices.values():
                yield from flags(subparser)
        yield from action.option_strings


@each_page
def test_every_command_line_shown_is_one_that_cbs_takes(path):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", path.read_text(), re.DOTALL))
    lines = re.findall(r"(?m)(?:^|\| |do )cbs (.*?)(?: +\d?[#>&|].*)?$", blocks.replace("\\\n", ""))
    for words in map(shlex.split, lines):
        assert parse(words).command == words[0]


@each_page
def test_every_command_and_flag_named_in_the_text_exists(path):
    for command, rest in re.findall(r"`cbs ([a-z]+)([^`]*)`", path.read_text()):
        assert command in COMMANDS
        assert set(re.findall(r"--[\w-]+", rest)) <= set(flags(build_parser(command))), rest


def test_every_reason_record_status_field_and_report_field_is_documented():
    silences = page("troubleshooting").split("## One SU")[0]
    assert re.findall(r"(?m)^\|`(\w+)`\|", silences) == ["reason", *REASONS]
    assert missing(get_args(Kind), page("journal")) == []
    assert missing([name for name, _ in fields(Status)], page("monitoring")) == []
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


@each_page
def test_every_link_leads_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        file = path.parent / target if target else path
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_page_that_the_code_names_exists():
    files = [
        path
        for folder in ("cbs", "hw", "deploy", "examples", "tests")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".toml", ".yml", ".service")
    ]
    named = {name for path in files for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert "docs/protocol.md" in named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_page_and_image_is_linked():
    linked = {
        (path.parent / target).resolve()
        for path in PAGES
        for target in re.findall(r"\]\(([^)#]+)", path.read_text())
    }
    assert {path.resolve() for path in (ROOT / "docs").rglob("*.*")} - linked == set()


def test_the_fsk_check_values_are_those_of_the_link():
    crc, whitening = map(bytes.fromhex, re.findall(r"`(\w\w(?: \w\w)+)`", page("links")))
    framing = Framing(sync_word=b"")
    assert framing.crc.of(b"123456789") == crc
    assert framing.whiten(bytes(len(whitening))) == whitening
