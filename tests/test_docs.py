"""The manual against the product: keys, defaults, flags, messages and links."""

import re
import shlex
from typing import get_args

import pytest
from pydantic import BaseModel

from cbs.cli.main import parse
from cbs.control.messages import Report, parse_reply, parse_report
from cbs.station.reasons import REASONS
from cbs.station.records import Kind
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *ROOT.glob("examples/*/*.md")]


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
