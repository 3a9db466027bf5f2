"""The station's configuration that suits a scenario."""

from typing import Any

import numpy as np

from cbs.emulator.primaries import new_primaries
from cbs.emulator.scenario import Scenario

_IDLE_HOLD_S = 60.0


def station_tables(scenario: Scenario) -> dict[str, Any]:
    """Return what an operator would know of this set-up, and nothing of its gains."""
    primaries = new_primaries(scenario.link, len(scenario.pu), np.random.default_rng(0))
    primary, period_s = primaries[0], scenario.period_s
    tables: dict[str, Any] = {
        "receiver": {
            "driver": "loopback",
            "port": scenario.port,
            "sample_rate_hz": primary.sample_rate_hz,
        },
        "link": {"name": scenario.link, **primary.link_keys},
        "budget": {
            "protection": scenario.protection,
            "window": scenario.window or primary.packets_per_window,
            "max_feedback_rate_hz": 1 / period_s,
        },
        "learner": {"seed": scenario.seed},
        "timing": {"idle_hold_s": _IDLE_HOLD_S},
        "su": [
            {"name": su.name, "max_power_dbm": su.max_power_dbm, "link_snr_db": su.link_snr_db}
            for su in scenario.su
        ],
    }
    if len(primaries) > 1:
        own = [
            key for key, value in primary.link_keys.items() if primaries[1].link_keys[key] != value
        ]
        tables["link"] = {key: value for key, value in tables["link"].items() if key not in own}
        tables["pu"] = [
            {"name": pu.name} | {key: each.link_keys[key] for key in own}
            for pu, each in zip(scenario.pu, primaries, strict=True)
        ]
    return tables


def merged(tables: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return tables with some of their keys changed."""
    return tables | {
        key: tables.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }
