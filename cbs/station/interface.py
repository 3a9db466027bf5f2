"""What the daemon, the emulator and the tests need from a state machine."""

from collections.abc import Sequence
from typing import Literal, Protocol

from cbs.config.station import SuSettings
from cbs.control.messages import Command, Report
from cbs.feedback.events import FeedbackBatch
from cbs.station.mutes import Mutes
from cbs.station.outputs import Outputs
from cbs.station.reasons import Reason
from cbs.station.status import Status

Silence = Literal["confirmed", "lease ended", "unknown"]


class Machine(Protocol):
    """A `Station`, or an `Observer`. Each input comes with the time, and returns its outputs."""

    def tick(self, now_s: float) -> Outputs:
        """Let time pass. Call it every few milliseconds."""

    def on_feedback(self, batch: FeedbackBatch, now_s: float) -> Outputs:
        """Take what the source has heard."""

    def on_report(self, report: Report, now_s: float) -> Outputs | None:
        """Take an agent's report, or return None if it is old. Raises ProtocolError to refuse it."""

    def impose(self, reason: Reason, holds: bool, now_s: float) -> Outputs:
        """Begin or end a reason for silence that only the caller can see, such as a full disk."""

    def set_mutes(self, mutes: Mutes, now_s: float) -> Outputs:
        """Take the operator's mutes."""

    def dismiss(self, name: str, now_s: float) -> Outputs:
        """Silence an agent whose key was revoked."""

    def forget(self, name: str | None, now_s: float) -> Outputs:
        """Return one SU, or all, to the prior. The budget stays."""

    def reconfigure(self, sus: Sequence[SuSettings], now_s: float) -> Outputs:
        """Take a new list of SUs. One that is left out goes once it is known to be silent."""

    def checkpoint(self, routine: bool, now_s: float) -> Outputs:
        """Record the whole persistent state. A run begins with one that is not routine."""

    def abandon(self) -> list[Command]:
        """Return commands of silence for all, without the logic or the learner, which may be broken."""

    def silences(self) -> dict[str, Silence]:
        """Say, for each SU, how it is known to be silent."""

    def events_at_risk(self) -> int | None:
        """Return how many packets we may have hit and not heard of; None while an SU may be on."""

    def status(self) -> Status:
        """Return a snapshot, less what only the daemon knows."""
