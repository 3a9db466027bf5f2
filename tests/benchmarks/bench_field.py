"""The station against PUs and SUs that pause, fade and jam, in simulated time.

`python -m tests.benchmarks.bench_field [SEEDS [NAME...]]` prints each run. The constants of
`cbs/station/pu` were tuned on SCENARIOS. Those in HARDER served to find faults.
"""

import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tests.benchmarks.figure import Figure
from tests.station.world import World

SNR_PER_MW, MAX_MW, OWN_LOSS, LOOK_S = 100.0, 100.0, 0.015, 0.01


@dataclass(frozen=True)
class Scenario:
    pu: dict = field(default_factory=dict)
    """Fields of `tests.station.primary.Receiver`."""
    budget: dict = field(default_factory=dict)
    timing: dict = field(default_factory=dict)
    seconds: float = 90
    block_steps: int = 2
    stall_s: float = 0
    fading: bool = False
    far_agent: bool = False
    bursty_sus: bool = False
    jump_db: float = 0


HOLD, FAST = {"idle_hold_s": 60}, {"max_feedback_rate_hz": 36}
ON_OFF, NO_REPLY = {"burst_s": (2, 6)}, {"no_reply_db": 3}
SCENARIOS = {
    "steady": Scenario(),
    "poisson": Scenario({"random": True, "period_steps": 13}, FAST, HOLD),
    "poisson-slow": Scenario({"random": True, "period_steps": 33}, FAST, HOLD, 180),
    "on-off": Scenario(ON_OFF, timing=HOLD, seconds=150),
    "stalls": Scenario(stall_s=0.17),
    "fading": Scenario(budget={"window": 300}, fading=True),
    "big-blocks": Scenario({}, {"window": 300}, {"max_lag_s": 0.3}, block_steps=26),
    "far-agent": Scenario(budget={"window": 200}, far_agent=True),
    "bursty-sus": Scenario(bursty_sus=True, seconds=150),
    "jam-jump": Scenario(NO_REPLY, jump_db=12),
    "jam-outage": Scenario(NO_REPLY | {"outage_s": 0.3}),
    "jam-on-off": Scenario(NO_REPLY | ON_OFF, timing=HOLD, seconds=150),
}
HARDER = {
    "no-nacks": Scenario({"no_reply_db": -99}),
    "jam-poisson": Scenario(
        NO_REPLY | {"random": True, "period_steps": 13}, FAST, HOLD, jump_db=12
    ),
    "jam-idle-jump": Scenario(NO_REPLY | ON_OFF, timing=HOLD, seconds=150, jump_db=15),
    "long-outage": Scenario(NO_REPLY | {"outage_s": 1.0}, timing={"deaf_after_s": 12}, jump_db=12),
    "short-bursts": Scenario({"burst_s": (0.1, 0.5), "pause_s": (0.2, 1)}, timing=HOLD),
    "poisson-no-hold": Scenario({"random": True, "period_steps": 33}, FAST, seconds=180),
}


@cache
def best_rate(gains, fades):
    """The sum rate of capped water-filling with known gains, at a mean loss of 10%."""
    if not gains:
        return 0.0
    gains, fades_db = np.array(gains), 10 * np.log10(fades)
    harm = (0.1 - OWN_LOSS) / (1 - OWN_LOSS)
    load = 10 ** (brentq(lambda db: ndtr(db - fades_db).mean() - harm, -60, 20) / 10)

    def fill(level):
        return np.clip(np.exp(level) / gains - 1 / SNR_PER_MW, 0, MAX_MW)

    level = 20 if gains @ fill(20) <= load else brentq(lambda x: gains @ fill(x) - load, -40, 20)
    return np.log2(1 + SNR_PER_MW * fill(level)).sum()


def make_world(folder, scenario, seed, rng):
    world = World(
        folder,
        limits_dbm=np.arange(-5, 16, 5) + rng.uniform(-2, 2, 5),
        seed=seed,
        budget={"protection": 0.9, "window": 100} | scenario.budget,
        control={},
        timing=scenario.timing,
        learner={"seed": seed},
        su=[{"name": f"su{i}", "max_power_dbm": 20, "link_snr_db": 40} for i in range(5)],
    )
    vars(world.pu).update({"own_loss": OWN_LOSS, "curve_db": 1.0} | scenario.pu)
    world.block_steps = scenario.block_steps
    if scenario.far_agent:
        vars(world.hosts["su2"]).update(
            least_delay_s=0.03, delay_s=0.05, loss=0.02, keeps_order=True
        )
    return world


def play(scenario, seed):
    """Return the World after a run, the SUs' share in its last third, and the time by reason."""
    rng = np.random.default_rng([seed, 1])
    with tempfile.TemporaryDirectory() as folder:
        world = make_world(Path(folder), scenario, seed, rng)
    # A Rician channel with K = 6 dB, anew each second.
    fades = (
        abs(2 + rng.normal(size=2000).view(complex) / 2**0.5) ** 2 / 5 if scenario.fading else [1.0]
    )
    fades = tuple(fades)
    changes_s = dict.fromkeys(world.names if scenario.bursty_sus else (), 0.0)
    idle, rate, best, reasons, best_rates = set(), 0.0, 0.0, Counter(), {}
    for look in range(round(scenario.seconds / LOOK_S)):
        now_s = look * LOOK_S
        world.pu.fade = fades[int(now_s) % len(fades)]
        if look == round(scenario.seconds / 2 / LOOK_S):
            world.pu.gains[2] *= 10 ** (scenario.jump_db / 10)
        if scenario.stall_s and look % 500 == 499:
            world.stalled_until_s = now_s + scenario.stall_s
        for name in [name for name, due_s in changes_s.items() if now_s >= due_s]:
            idle ^= {name}
            changes_s[name] = now_s + (
                rng.exponential(2.57) if name in idle else rng.uniform(0.2, 2)
            )
            world.set_idle(name, name in idle)
        world.run(LOOK_S)
        if now_s >= scenario.seconds * 2 / 3:
            busy = tuple(
                g for g, n in zip(world.pu.gains, world.names, strict=True) if n not in idle
            )
            best += best_rates.get(busy) or best_rates.setdefault(busy, best_rate(busy, fades))
            rate += np.log2(1 + SNR_PER_MW * np.array(world.powers_mw)).sum()
            reasons[world.reason and world.reason.value] += 3 * LOOK_S / scenario.seconds
    return world, rate / best, reasons


def run():
    for name, scenario in (SCENARIOS | HARDER).items():
        worlds, shares, _ = zip(*(play(scenario, seed) for seed in range(5)), strict=True)
        yield Figure(f"{name}: median share", np.median(shares))
        loss = max(np.mean([packet.lost for packet in world.pu.packets]) for world in worlds)
        yield Figure(f"{name}: the PU's loss in the worst run", loss, at_most=0.1)
        worst = max(w.pu.worst_window(w.bounds.window) / w.bounds.allowed for w in worlds)
        yield Figure(f"{name}: worst window, heard or not", worst, "budgets")


if __name__ == "__main__":
    for name in sys.argv[2:] or SCENARIOS:
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 3):
            world, share, reasons = play((SCENARIOS | HARDER)[name], seed)
            print(
                f"{name} {seed}: share {share:.3f}",
                f"loss {np.mean([packet.lost for packet in world.pu.packets]):.3f}",
                f"worst {world.pu.worst_window(world.bounds.window)}/{world.bounds.allowed}",
                f"jams {world.station.status().jams}",
                {reason: round(part, 2) for reason, part in reasons.items() if reason},
                flush=True,
            )
