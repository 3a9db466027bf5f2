"""One line of the doctor's report."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Finding:
    """A reading. It is a problem if it has a remedy."""

    subject: str
    reading: str
    remedy: str = ""

    def __str__(self) -> str:
        line = f"{'PROBLEM' if self.remedy else 'ok':<8}{self.subject:<13}{self.reading}"
        return f"{line}\n{'':<8}{'remedy':<13}{self.remedy}" if self.remedy else line
