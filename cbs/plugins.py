"""All that a plug-in may import. These names are public; docs/plugins.md shows their use."""

from cbs.feedback.events import Event, FeedbackBatch
from cbs.feedback.source import RadioStatus, SourceSettings
from cbs.links.base import Feedback, LinkSettings, Traffic
from cbs.policy.allocation import allocate
from cbs.policy.plugin import Method
from hw.errors import RadioError
from hw.transmitter import Capabilities, TransmitterSettings

__all__ = [
    "Capabilities",
    "Event",
    "Feedback",
    "FeedbackBatch",
    "LinkSettings",
    "Method",
    "RadioError",
    "RadioStatus",
    "SourceSettings",
    "Traffic",
    "TransmitterSettings",
    "allocate",
]
