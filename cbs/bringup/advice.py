"""From measured delays to the lines that the station's file needs."""

import math

import tomli_w

from cbs.bringup.finding import Finding
from cbs.config.loading import StationConfig
from cbs.config.station import ControlSettings
from cbs.control.messages import MAX_LEASE_S
from cbs.links.base import reserve_for
from cbs.policy.budget import smallest_window

LONGEST_DELAY_S = 5.0
"""The most that a key of `[timing]` allows for."""

_MARGIN = 1.5
_COMMANDS_PER_LEASE = 4
"""The least that a station accepts."""
_ROOMY_COMMANDS_PER_LEASE = 8


def with_margin_s(measured_s: float) -> float:
    """Return the setting for a measured delay: half as much again, rounded up to a millisecond."""
    return min(math.ceil(1e3 * _MARGIN * measured_s) / 1e3, LONGEST_DELAY_S)


def judge_delay(
    subject: str, reading: str, key: str, measured_s: float, set_s: float, otherwise: str = ""
) -> Finding:
    """Hold a delay against the `[timing]` key that must cover it. `otherwise` would shorten it."""
    if measured_s <= set_s:
        return Finding(subject, reading)
    advised_s = with_margin_s(measured_s)
    remedy = f"set timing.{key} = {advised_s:g}; it is {set_s:g}"
    return Finding(subject, reading, remedy + (otherwise and f". Or {otherwise}"), {key: advised_s})


def lines_to_paste(timing: dict[str, float], station: StationConfig | None) -> str:
    """Return TOML for these `[timing]` keys, and for the other keys that must grow with them."""
    tables: dict[str, dict[str, float]] = {"timing": dict(timing)}
    lease_s = station.bounds.lease_s if station else ControlSettings().lease_s
    if lease_s < _COMMANDS_PER_LEASE * (command_s := timing.get("command_latency_s", 0.0)):
        tables["control"] = {
            "lease_s": min(round(_ROOMY_COMMANDS_PER_LEASE * command_s, 3), MAX_LEASE_S)
        }
    if station:
        bounds = station.bounds
        if (lag_s := timing.get("max_lag_s", 0.0)) >= bounds.deaf_after_s:
            # Feedback arrives only with a block of samples, so the station must wait longer than
            # one block before it takes itself for deaf.
            tables["timing"]["deaf_after_s"] = round(2 * lag_s, 3)
        added_s = sum(value - getattr(bounds, key) for key, value in timing.items())
        reserve = reserve_for(
            bounds.max_feedback_rate_hz, bounds.reaction_s + added_s, bounds.burst
        )
        # The SUs keep half of the budget to spend.
        if (window := smallest_window(bounds.protection, 2 * reserve)) > bounds.window:
            tables["budget"] = {"window": window}
    return tomli_w.dumps(tables)
