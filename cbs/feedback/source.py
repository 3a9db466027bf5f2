"""What the station needs from wherever its feedback comes from."""

from abc import abstractmethod
from typing import ClassVar, Protocol

from pydantic import BaseModel

from cbs.feedback.events import FeedbackBatch
from cbs.links.base import LinkSettings
from hw.settings import DriverSettings, FrequencyLabel


class RadioStatus(BaseModel):
    """The health of the source. What does not apply to it keeps its default."""

    driver: str = ""
    fault: str = ""
    frequency_hz: float | None = None
    sample_rate_hz: float | None = None
    measured_rate_hz: float | None = None
    level_dbfs: float | None = None
    clipped_share: float = 0.0
    gaps: int = 0
    bad_samples: int = 0
    overflows: int = 0
    dropped_blocks: int = 0
    reopens: int = 0
    not_understood: dict[str, int] = {}
    """How much was heard and could not be read, by the name of its format."""
    spectrum_dbfs: list[float] = []
    """Power per bin, from minus half the sample rate to plus half."""


class FeedbackSource(Protocol):
    """Timed feedback, and a statement of how recently it could be heard.

    Making one does all the slow work, such as compiling. One thread calls `read`, while another
    may call `status`.
    """

    def open(self) -> None:
        """Begin to listen. Raises InputError or SettingError if the settings cannot work."""

    def read(self, timeout_s: float) -> FeedbackBatch | None:
        """Return what was heard next, or None if nothing came in time.

        The SUs stop unless batches keep coming with a `through_s` within `timing.max_lag_s` of the
        present, so return empty ones while the band is quiet and still heard. A fault that may pass
        belongs in `status`. Raises EOFError once a recording has given all that it holds; any other
        exception stops the station.
        """

    def status(self) -> RadioStatus:
        """Return its health."""

    def close(self) -> None:
        """Release what `open` took."""


class SourceSettings(DriverSettings):
    """The `[receiver]` table of one source."""

    only_link: ClassVar[str] = ""
    """The name of the one link that it can hear; empty if it can hear any."""

    frequency_hz: FrequencyLabel = None

    @property
    def live(self) -> bool:
        """False for a recording, which says nothing of the present and so never earns a lease."""
        return True

    @abstractmethod
    def source(self, link: LinkSettings, latency_s: float, max_lag_s: float) -> FeedbackSource:
        """Return the source, not yet open. The times are those of the `[timing]` table."""
