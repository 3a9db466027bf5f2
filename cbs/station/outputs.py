"""What the state machine answers with, and where its parts put that while they work."""

from dataclasses import dataclass, field
from typing import NamedTuple

from cbs.config.bounds import Pu
from cbs.control.messages import Command
from cbs.errors import InvariantError
from cbs.station.records import Data, Kind, Record


class Confirmation(NamedTuple):
    """An agent's answer to a command."""

    su: str
    seq: int
    power_mw: float | None


@dataclass(slots=True)
class Outputs:
    """What follows from one input. Send the commands first: nothing else is urgent."""

    commands: list[Command] = field(default_factory=list)
    confirmations: list[Confirmation] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)

    def extend(self, later: "Outputs") -> None:
        """Add what followed from a later input."""
        self.commands += later.commands
        self.confirmations += later.confirmations
        self.records += later.records


class Step:
    """The input that the machine is working on: its time, and the outputs so far."""

    def __init__(self, now_s: float) -> None:
        self.now_s = self._started_s = now_s
        self.outputs = Outputs()

    @property
    def uptime_s(self) -> float:
        """The time since the run began."""
        return self.now_s - self._started_s

    def begin(self, now_s: float) -> float:
        """Move on to the time of the next input, and return the seconds that have passed."""
        if not now_s >= self.now_s:
            raise InvariantError(f"the clock went from {self.now_s} s to {now_s} s")
        elapsed_s, self.now_s = now_s - self.now_s, now_s
        return elapsed_s

    def record(self, kind: Kind, data: Data, pu: Pu | None = None) -> None:
        """Add a record for the journal. It names its receiver if that has a `[[pu]]` table."""
        named = {**data, "receiver": pu.name} if pu and pu.in_table else data
        self.outputs.records.append(Record(kind, self.now_s, named))

    def finish(self) -> Outputs:
        """Hand over the outputs."""
        outputs, self.outputs = self.outputs, Outputs()
        return outputs
