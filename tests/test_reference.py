"""The generated reference of keys and flags."""

import argparse
import re
from pkgutil import resolve_name
from typing import Literal

import pytest
from pydantic import BaseModel, Field

from cbs.cli.main import COMMANDS, main
from cbs.feedback import SOURCES
from cbs.links import LINKS
from hw import RECEIVERS, TRANSMITTERS
from scripts.reference import commands
from scripts.reference.__main__ import DOCS, PAGES
from scripts.reference.keys import keys_of
from scripts.reference.markdown import UndescribedError


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_the_page_is_what_the_code_says(path):
    assert path.read_text(encoding="utf-8") == PAGES[path](), "run: make docs"


def test_a_row_gives_the_default_the_range_and_the_meaning():
    class Table(BaseModel):
        share: float = Field(0.9, gt=0, lt=1, description="A share.")
        window: int | None = Field(None, ge=1, le=10**6, description="Packets. Default: by link.")
        sink: Literal["pub", "rep"] = Field(description="A kind.")
        seed: int = Field(0, ge=0, lt=2**63, description="A seed.")

    assert list(keys_of(Table).values()) == [
        ("`share`", "`0.9`", ">0, <1", "A share."),
        ("`window`", "by link", "1 to 1e6", "Packets."),
        ("`sink`", "required", "`pub`, `rep`", "A kind."),
        ("`seed`", "`0`", "≥0", "A seed."),
    ]


@pytest.mark.parametrize("text", [None, "Default: 5."])
def test_a_key_with_no_meaning_is_refused(text):
    class Table(BaseModel):
        count: int = Field(5, description=text)

    with pytest.raises(UndescribedError, match=r"Table\.count"):
        keys_of(Table)


@pytest.mark.parametrize("text", [None, "default: 5", "(default: 5)"])
def test_a_flag_with_no_meaning_is_refused(text):
    parser = argparse.ArgumentParser(description="Count.")
    parser.add_argument("--count", help=text)
    with pytest.raises(UndescribedError, match="cbs count --count"):
        list(commands.described("count", parser))


@pytest.mark.parametrize(
    ("section", "members"),
    [("receiver", RECEIVERS | SOURCES), ("link", LINKS), ("transmitter", TRANSMITTERS)],
)
def test_every_key_of_a_driver_or_link_is_named_in_its_own_section(section, members):
    family = (DOCS / "configuration.md").read_text().split(f"\n## `[{section}]`\n")[1]
    for name, path in members.items():
        own = family.split(f"\n### `{name}` {section}\n")[1].split("\n#")[0]
        text = family.split("\n#")[0] + own
        assert [key for key in resolve_name(path).model_fields if f"`{key}`" not in text] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_in_a_commands_help_is_named_in_its_own_section(command, capsys):
    with pytest.raises(SystemExit):
        main([command, *(["revoke"] if command == "keys" else []), "--help"])
    flags = set(re.findall(r"(?m)^  (--[\w-]+)", capsys.readouterr().out))
    text = (DOCS / "commands.md").read_text().split(f"\n## `cbs {command}")[1].split("\n## ")[0]
    keys = (DOCS / "configuration.md").read_text().split("\n## An experiment\n")[1]
    as_keys = {"--" + key.replace("_", "-") for key in re.findall(r"(?m)^\|`(\w+)`", keys)}
    assert flags
    assert flags - set(re.findall(r"--[\w-]+", text)) <= (
        as_keys if command == "simulate" else set()
    )
