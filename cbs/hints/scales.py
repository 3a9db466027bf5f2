"""The lengths of time, in samples, by which a link's signal is looked at."""

from dataclasses import dataclass

from cbs.errors import InputError
from cbs.links.base import LinkSettings

_COLUMNS_PER_EXCHANGE = 8
_COLUMNS_PER_REPLY = 64


@dataclass(frozen=True, slots=True)
class Scales:
    column: float
    """Of a spectrogram: short enough to part a reply from its data frame."""
    reply_start: int
    """From a data frame's end until its reply must have started."""
    reply_end: int
    """From there too, until the reply and some noise after it have passed."""

    @classmethod
    def of(cls, link: LinkSettings, rate_hz: float) -> "Scales":
        try:
            traffic = link.traffic()
        except InputError:
            # These settings give no feedback, so there are no replies whose timing matters.
            return cls(0, 0, 0)
        column = rate_hz / traffic.max_feedback_rate_hz / _COLUMNS_PER_EXCHANGE
        delay = traffic.feedback_delay_s * rate_hz
        start = (getattr(link, "ack_timeout_s", None) or traffic.feedback_delay_s) * rate_hz
        return cls(column, round(start), round(min(2 * delay, start + _COLUMNS_PER_REPLY * column)))
