"""Every reason for silence. With none of them, the SUs transmit."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Self


class Reason(StrEnum):
    """Why the SUs are silent. If several reasons hold, the first in this list is the one shown."""

    text: str
    routine: bool
    """It is part of normal work, and passes by itself."""

    def __new__(cls, key: str, text: str = "", routine: bool = False) -> Self:
        reason = str.__new__(cls, key)
        reason._value_, reason.text, reason.routine = key, text, routine
        return reason

    STOPPING = "stopping", "the station is stopping"
    JOURNAL = "journal", "the journal cannot be written: its disk is full or too slow"
    MUTED = "muted", "an operator muted the SUs; lift it with `cbs resume`"
    NO_SAMPLES = "no_samples", "the receiver gives no samples; run `cbs doctor`"
    STARTING = "starting", "timing the first samples", True
    BACKLOG = "backlog", "samples come late or with gaps; lower the load or the sample rate"
    PU_IDLE = "pu_idle", "the PU is pausing; timing.idle_hold_s lets the SUs go on meanwhile", True
    NO_FEEDBACK = "no_feedback", "no ACK or NACK is heard: the PU has stopped, or we cannot hear it"
    HOLD_OFF = "hold_off", "holding off: the SUs jammed the PU or our own receiver"
    BLIND = (
        "blind",
        "feedback cannot be read, or ACKs come without their data: losses would be missed",
    )
    TOO_FAST = "too_fast", "feedback outruns the reserve; raise budget.max_feedback_rate_hz"
    NO_AIRTIME = (
        "no_airtime",
        'the feedback shows no airtime or rate; capture with radiotap, or set protects = "packets"',
    )
    PU_SLOWS = (
        "pu_slows",
        'the PU lowers its rate when the SUs are on; set budget.protects = "throughput"',
    )
    PU_LOSS = "pu_loss", "the PU's own losses, with the SUs silent, use up the allowance"
    LISTENING = "listening", "listening for one window, since the last one is unknown", True
    UNCONFIRMED = "unconfirmed", "a radio that nothing else can stop has not confirmed silence"
    # This cannot end while such a radio may be on, so it must not hide that reason.
    MEASURING = "measuring", "measuring the PU's link with the SUs silent", True
    OLD_LEASE = "old_lease", "waiting for a lease that cannot be recalled to end", True
    NO_AGENTS = "no_agents", "no SU is ready: each needs its agent live, and no mute"
    SUS_IDLE = "sus_idle", "no SU has anything to send", True
    BUDGET = "budget", "the budget of this window is spent", True
    QUIET_CHECK = "quiet_check", "checking that the PU is idle, and not jammed by us", True
    TOO_LOUD = (
        "too_loud",
        "no SU can send as little as the PU tolerates; attenuate, or `cbs forget`",
    )
    PACING = "pacing", "the learner is saving its budget", True


REASONS = {reason.value: reason for reason in Reason}
_RANKS = {reason: rank for rank, reason in enumerate(Reason)}


def foremost(reasons: Iterable[Reason]) -> Reason | None:
    """Return the reason to show among those that hold, or None if none does."""
    return min(reasons, key=_RANKS.__getitem__, default=None)
