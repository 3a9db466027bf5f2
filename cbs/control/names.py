"""Names of secondary users. They reach files, pages, metrics and spreadsheets, so they are plain."""

import re
from typing import Annotated

from pydantic import AfterValidator

PATTERN = r"^[a-z0-9][a-z0-9_.-]{0,31}$"
RULE = "expected up to 32 letters, digits, '_', '.' and '-', starting with a letter or a digit"


def plain_name(name: str) -> str:
    """Return a name as it is on the wire, in lower case, or raise ValueError."""
    if not re.fullmatch(PATTERN, name.strip().lower()):
        raise ValueError(RULE)
    return name.strip().lower()


SuName = Annotated[str, AfterValidator(plain_name)]
