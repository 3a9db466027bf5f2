"""The little Markdown that the pages need."""

import re
from collections.abc import Iterable, Sequence


class UndescribedError(Exception):
    """A key or a flag that the code does not explain."""


def document(title: str, blocks: Iterable[str]) -> str:
    """Return a page that says where it comes from."""
    origin = "<!-- `make docs` writes this page from the code. Edit the descriptions there. -->"
    return "\n\n".join(filter(None, [f"# {title}", origin, *blocks])) + "\n"


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table, or nothing if it has no rows."""
    lines = [headings, ["---"] * len(headings), *rows] if rows else []
    return "\n".join(
        "|" + "|".join(cell.replace("|", r"\|") for cell in line) + "|" for line in lines
    )


def link(heading: str) -> str:
    """Return a link to a heading of the same page.

    >>> link("`soapy` receiver")
    '[`soapy` receiver](#soapy-receiver)'
    """
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{heading}](#{anchor})"


def code_list(words: Iterable[object]) -> str:
    """Return words as code, with commas between them."""
    return ", ".join(f"`{word}`" for word in words)
