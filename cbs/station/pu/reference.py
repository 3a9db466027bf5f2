"""What a receiver's link achieves with the SUs silent, and when that must be measured again."""

import math
from dataclasses import asdict, dataclass

from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.pu.usage import Usage
from cbs.station.records import ReferenceData
from cbs.station.state import SavedReceiver
from cbs.station.status import ThroughputStatus

RATE_TOLERANCE = 1.04
"""Rates that differ by less than this are the same. The steps of Wi-Fi and NR are wider."""
_RECOVERY_S = 0.5
"""The start of a silence is not measured, as the PU's rate control is still climbing back."""
_FALL_PER_S, _SMALL_FALL = 0.01, 0.04
"""The PU may yet recover, so a lower figure is believed only after a longer silence."""
LONGEST_WAIT_S = 30.0
"""A greater fall may be a step of its rate, which Minstrel-HT is very slow to climb again."""
_CHANGED = 0.08
"""A measurement that differs by more than this replaces the reference. Others are averaged in."""
_KEPT = 0.75
_BETTER = 1.05
_BLOCKS_TO_RENEW, _BLOCKS_AFTER_A_CHANGE = 120, 30
"""A minute of a busy PU's traffic, and a quarter of that."""
_PATIENCE_S = 2.0
"""The SUs do not stay silent to measure a receiver that has paused for longer."""


@dataclass(frozen=True)
class Unaided:
    """The figures of `Usage` that a restart keeps."""

    goodput_bps: float
    throughput_bps: float
    rate_bps: float
    usual_rate_bps: float
    own_loss: float
    """The share of the attempts at the usual rate that fail."""

    @classmethod
    def of(cls, usage: Usage) -> "Unaided":
        """Return those of a stretch that delivered something."""
        usual_bps = usage.usual_rate_bps
        kept, lost = usage.between(usual_bps / RATE_TOLERANCE, usual_bps * RATE_TOLERANCE)
        return cls(
            usage.goodput_bps, usage.throughput_bps, usage.rate_bps, usual_bps, lost / (kept + lost)
        )


class Reference:
    """Measures a receiver's link in blocks. Nothing that is seen under power lowers the reference."""

    def __init__(self, activity: Activity, saved: SavedReceiver, step: Step) -> None:
        self.unaided = Unaided(**saved.unaided) if saved.unaided else None
        self.recent = Usage()
        """The last few blocks, with the SUs on or not."""
        self.recovering = False
        """The link has not been measured in silence since an SU was last on."""
        self._activity, self._saved, self._step = activity, saved, step
        self._measured = Usage()
        self._measured_s: float | None = None
        self._block, self._exposed = Usage(), False
        self._since_block = Usage()
        self._silent_s = 0.0
        self._refused_bps = 0.0
        """The goodput of the last block in silence, if that was too low to be believed."""
        self._blocks_left = 0
        """Until it must be renewed."""

    def take(self, usage: Usage, exposed: bool) -> Usage | None:
        """Take the next stretch, and return the block that it completes, if any."""
        if self._since_block.add(usage).measurable:
            self.recent, self._since_block = self._since_block.add(self.recent, 0.5), Usage()
        if exposed != self._exposed:
            self._block, self._exposed, self._silent_s = Usage(), exposed, 0.0
        self.recovering |= exposed
        if not exposed:
            self._silent_s += usage.time_s
            if self._silent_s <= _RECOVERY_S:
                return None
        if not self._block.add(usage).measurable:
            return None
        block, self._block = self._block, Usage()
        if exposed:
            self._on_exposed(block)
        elif block.useful_bits:
            self._on_silent(block)
        return block

    def _on_exposed(self, block: Usage) -> None:
        self._blocks_left -= 1
        if self.unaided and self.recent.goodput_bps > _BETTER * self.unaided.goodput_bps:
            # The link has improved, and we may be hiding how much.
            self._adopt(Usage().add(self.recent))
            self._blocks_left = min(self._blocks_left, _BLOCKS_AFTER_A_CHANGE)

    def _on_silent(self, block: Usage) -> None:
        ratio = block.goodput_bps / self.unaided.goodput_bps if self.unaided else 1.0
        noise = 0.5 / math.sqrt(block.attempts)
        believable = min(_FALL_PER_S * self._silent_s, _SMALL_FALL) + noise
        if self._refused_bps and block.goodput_bps > (1 + _SMALL_FALL) * self._refused_bps:
            believable = noise  # It is still climbing.
        self._refused_bps = 0.0
        if 1 - ratio > believable and self._silent_s < LONGEST_WAIT_S:
            self._blocks_left, self._refused_bps = 0, block.goodput_bps
            return
        changed = abs(1 - ratio) > _CHANGED + noise
        self._adopt(Usage().add(block).add(self._measured, 0.0 if changed else _KEPT))
        self._blocks_left = _BLOCKS_AFTER_A_CHANGE if changed else _BLOCKS_TO_RENEW
        self._measured_s, self.recovering = self._step.now_s, False

    def _adopt(self, usage: Usage) -> None:
        self._measured, self.unaided = usage, Unaided.of(usage)
        self._saved.unaided = asdict(self.unaided)
        self._step.record(
            "reference", ReferenceData(unaided=self._saved.unaided), self._activity.pu
        )

    @property
    def due(self) -> bool:
        """It is old or in doubt, and only a silence can settle that."""
        return self._blocks_left <= 0

    @property
    def measurable(self) -> bool:
        """The receiver has traffic, so a silence would measure something."""
        patience_s = max(_PATIENCE_S, self._activity.overdue_after_s)
        return self._step.now_s - self._activity.heard_s <= patience_s

    def status(self) -> ThroughputStatus | None:
        """Return the recent figures beside the unaided ones, once there are any."""
        recent, unaided, measured_s = self.recent, self.unaided, self._measured_s
        if not recent.attempts:
            return None
        status = ThroughputStatus(throughput_bps=recent.throughput_bps, rate_bps=recent.rate_bps)
        if unaided:
            status.unaided_throughput_bps = unaided.throughput_bps
            status.unaided_rate_bps = unaided.rate_bps
            status.share = min(1.0, recent.goodput_bps / unaided.goodput_bps)
            status.reference_age_s = None if measured_s is None else self._step.now_s - measured_s
        return status
