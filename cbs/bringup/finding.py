"""One line of the doctor's report."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Finding:
    """A reading. It is a problem if it has a remedy."""

    subject: str
    reading: str
    remedy: str = ""
    timing: dict[str, float] = field(default_factory=dict)
    """The keys of the station's `[timing]` that this reading calls for."""

    def __str__(self) -> str:
        line = f"{'PROBLEM' if self.remedy else 'ok':<8}{self.subject:<13}{self.reading}"
        return f"{line}\n{'':<8}{'remedy':<13}{self.remedy}" if self.remedy else line


def when(wrong: object, remedy: str) -> str:
    """Return the remedy if something is wrong, and otherwise none."""
    return remedy if wrong else ""
