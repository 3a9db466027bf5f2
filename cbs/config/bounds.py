"""The figures that follow from the station's file and its link."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from cbs.config.station import MAX_WINDOW, Protects, PuSettings, StationSettings
from cbs.errors import InputError
from cbs.links.base import Traffic, reserve_for
from cbs.policy.budget import allowed_nacks, smallest_window

_SHORTEST_SPAN_S, _RESERVES_IN_A_BUDGET = 3.0, 4
"""These give the default window under `throughput`."""


@dataclass(frozen=True)
class Pu:
    """One protected receiver."""

    UNNAMED: ClassVar[str] = "pu"
    """The name of the one receiver of a file that has no `[[pu]]` table."""

    name: str
    address: str
    """As the link names it; empty on a link that has no addresses."""
    transmitter: str
    """Empty if any sender's packets count."""
    protection: float
    allowed: int
    """The budget of one window."""
    in_table: bool
    """It has a `[[pu]]` table."""

    def may_be(self, address: str, transmitter: str) -> bool:
        """May a packet between these two be this receiver's? An empty name fits any."""
        pairs = ((self.address, address), (self.transmitter, transmitter))
        return all(ours == heard or not (ours and heard) for ours, heard in pairs)


@dataclass(frozen=True)
class SafetyBounds:
    """The figures that the state machine keeps to, with every default filled in."""

    observe_only: bool
    pu: tuple[Pu, ...]
    protects: Protects
    protection: float
    """That of the strictest receiver."""
    window: int
    reserve: int
    max_feedback_rate_hz: float
    burst: int
    """The most events that one reply can carry."""
    feedback_delay_s: float
    reaction_s: float
    """The longest time from a lost packet's end until the SUs are silent."""
    lease_s: float
    receiver_latency_s: float
    max_lag_s: float
    command_latency_s: float
    settle_s: float
    deaf_after_s: float
    deaf_after_is_set: bool
    """If not, `deaf_after_s` is the link's default, and a slower PU is given longer."""
    idle_hold_s: float
    hold_off_s: float

    @property
    def allowed(self) -> int:
        """The budget of one window, for the strictest receiver."""
        return allowed_nacks(self.protection, self.window)

    @property
    def slot_s(self) -> float | None:
        """Under `throughput`, the window, the budget and the reserve count slots of this length."""
        return None if self.protects == "packets" else 1 / self.max_feedback_rate_hz

    @cached_property
    def largest_reserve(self) -> int:
        """An agent that needs more gets no power: it would take over half of what can be spent."""
        return (self.reserve + self.allowed) // 2

    def reserve_with(self, command_s: float) -> int:
        """Return the reserve for an agent that takes this long to confirm a command."""
        if command_s <= self.command_latency_s:
            return self.reserve
        reaction_s = self.reaction_s - self.command_latency_s + command_s
        return reserve_for(self.max_feedback_rate_hz, reaction_s, self.burst)


def derive_bounds(
    settings: StationSettings,
    traffic: Traffic,
    receivers: Sequence[tuple[PuSettings, str, str]],
    place: str = "",
) -> SafetyBounds:
    """Fill in the link's defaults, and refuse a window that leaves no room for the reserve.

    `receivers` holds the table, the address and the transmitter of each.
    """
    budget, timing = settings.budget, settings.timing
    rate_hz = budget.max_feedback_rate_hz or traffic.max_feedback_rate_hz
    command_s = timing.command_latency_s or 0.02 * max(1, math.ceil(len(settings.su) / 20))
    hearing_s = traffic.feedback_delay_s + timing.receiver_latency_s + timing.max_lag_s
    reaction_s = hearing_s + command_s + timing.settle_s
    protections = [table.protection or budget.protection for table, _, _ in receivers]
    reserve = reserve_for(rate_hz, reaction_s, traffic.burst)
    window = traffic.window
    if budget.protects == "throughput":
        roomy = smallest_window(max(protections), _RESERVES_IN_A_BUDGET * reserve)
        window = min(max(roomy, math.ceil(_SHORTEST_SPAN_S * rate_hz)), MAX_WINDOW)
    window = budget.window or window
    bounds = SafetyBounds(
        observe_only=settings.observe_only,
        pu=tuple(
            Pu(
                table.name,
                address,
                transmitter,
                protection,
                allowed_nacks(protection, window),
                bool(settings.pu),
            )
            for (table, address, transmitter), protection in zip(
                receivers, protections, strict=True
            )
        ),
        protects=budget.protects,
        protection=max(protections),
        window=window,
        reserve=0 if settings.observe_only else reserve,
        max_feedback_rate_hz=rate_hz,
        burst=traffic.burst,
        feedback_delay_s=traffic.feedback_delay_s,
        reaction_s=reaction_s,
        lease_s=settings.control.lease_s,
        receiver_latency_s=timing.receiver_latency_s,
        max_lag_s=timing.max_lag_s,
        command_latency_s=command_s,
        settle_s=timing.settle_s,
        deaf_after_s=timing.deaf_after_s or traffic.deaf_after_s,
        deaf_after_is_set=timing.deaf_after_s is not None,
        idle_hold_s=timing.idle_hold_s,
        hold_off_s=timing.hold_off_s,
    )
    if bounds.allowed <= bounds.reserve:
        least, roomy = (smallest_window(bounds.protection, k * bounds.reserve + 1) for k in (1, 3))
        in_flight = (
            f", but {bounds.reserve} must be reserved for packets in flight ({rate_hz:g} a second "
            f"for {reaction_s:.3f} s)"
        )
        remedy = f"the smallest window that works is {least}"
        if least > MAX_WINDOW:
            remedy = "no window is long enough, so lower protection or max_feedback_rate_hz"
        elif least < roomy <= MAX_WINDOW:
            remedy += f", and {roomy} leaves the SUs more room"
        raise InputError(
            f"{place}budget.window is {bounds.window}, which at protection {bounds.protection} allows "
            f"{bounds.allowed} {'lost slots' if bounds.slot_s else 'NACKs'}"
            f"{in_flight if bounds.reserve else ''}; {remedy}"
        )
    if bounds.lease_s < 4 * command_s:
        raise InputError(
            f"{place}control.lease_s is {bounds.lease_s:g}, too short to be renewed in time; "
            f"expected at least {4 * command_s:g}, four times timing.command_latency_s"
        )
    return bounds
