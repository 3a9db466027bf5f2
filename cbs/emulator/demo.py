"""The demonstration's two ways to run: as processes in real time, or in lockstep."""

import time
from collections.abc import Collection, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbs.emulator.channel import oracle_share
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.lockstep_files import kept
from cbs.emulator.referee import COUNTS
from cbs.emulator.scenario import Scenario
from cbs.emulator.testbed import Testbed
from cbs.errors import InputError
from cbs.settings import validate
from cbs.station.status import Status

_FRAME_S = 0.25
_LOCKSTEP_PERIODS = 5
TRAFFIC = {
    "poisson": "15 packets a second, at random times",
    "onoff": "about 4 s of packets, then 5 s of none",
    "no-reply": "a packet lost 3 dB above the threshold gets no NACK",
    "outage": "the same, and then no packet for 0.3 s",
    "unheard-data": "the station hears only the replies",
    "bursty-sus": "each SU has data for about 1 s, 30% of the time",
}
"""What each kind means on `fsk`. On other links, the times scale with the packet period."""


@dataclass(frozen=True)
class Moment:
    """The station's view and the emulator's, so many seconds into the demonstration."""

    elapsed_s: float
    status: Status
    truth: dict[str, Any]


def with_traffic(plain: Scenario, kinds: Collection[str], receivers: int) -> Scenario:
    """Return a scenario with these kinds of `TRAFFIC`, timed in periods to suit every link."""
    period_s = plain.period_s
    on_off = {"on_s": 28 * period_s, "off_s": 64 * period_s}
    keys: dict[str, dict[str, Any]] = {
        "poisson": {"poisson_hz": 0.6 / period_s},
        "onoff": {"on_s": 100 * period_s, "off_s": 125 * period_s},
        "no-reply": {"no_reply_above_db": 3.0},
        "outage": {"no_reply_above_db": 3.0, "outage_s": 7.5 * period_s},
        "unheard-data": {"data_heard": False},
        "bursty-sus": {"su": [su.model_dump() | on_off for su in plain.su]},
    }
    tables = plain.model_dump(exclude={"su", "pu"})
    for kind in kinds:
        tables |= keys[kind]
    if receivers > 1:
        tables["pu"] = [{"name": f"pu{number + 1}"} for number in range(receivers)]
    return validate(Scenario, tables)


def in_real_time(
    folder: Path, scenario: Scenario, method: str, web_bind: str | None, seconds: float
) -> Generator[Moment, None, None]:
    """Run the processes for this long after all have started."""
    web = {"enabled": True, "bind": web_bind} if web_bind else {}
    with Testbed(folder, scenario, learner={"method": method}, web=web) as testbed:
        testbed.start()
        started_s, elapsed_s = None, 0.0
        while elapsed_s < seconds:
            time.sleep(min(_FRAME_S, seconds - elapsed_s))
            _check_running(testbed)
            if testbed.truths and (status := testbed.status()):
                started_s = started_s or time.monotonic()
                elapsed_s = time.monotonic() - started_s
                yield Moment(elapsed_s, status, testbed.truths[-1])


def _check_running(testbed: Testbed) -> None:
    for name, process in testbed.processes.items():
        if process.poll() is not None:
            last_words = testbed.log(name).strip().rpartition("\n")[2]
            raise (InputError if process.returncode == 2 else OSError)(
                f"the {name} process ended with code {process.returncode}: {last_words}"
            )


def in_lockstep(
    folder: Path, scenario: Scenario, method: str, web_bind: str | None, seconds: float
) -> Generator[Moment, None, None]:
    """Run for this long on the wall clock, which may be much less on the emulator's."""
    loop = Lockstep(scenario, learner={"method": method})
    step_s = _LOCKSTEP_PERIODS * loop.channel.primary.period_samples / loop.channel.sample_rate_hz
    with ExitStack() as stack:
        keep = stack.enter_context(kept(loop, folder))
        # Listening to the first window would use up a short run, so it counts as start-up.
        keep(loop.run(step_s * loop.config.bounds.window / _LOCKSTEP_PERIODS))
        dashboard = None
        if web_bind:
            from cbs.web.server import Dashboard

            dashboard = stack.enter_context(closing(Dashboard(web_bind)))
        started_s, elapsed_s = time.monotonic(), 0.0
        while elapsed_s < seconds:
            frame_end_s = min(seconds, elapsed_s + _FRAME_S)
            records = []
            while (elapsed_s := time.monotonic() - started_s) < frame_end_s:
                records += loop.run(step_s)
            keep(records)
            status = loop.status()
            status.time_s = time.time()
            if dashboard:
                dashboard.publish(status)
            yield Moment(elapsed_s, status, loop.channel.truth())


def outcome(truths: list[dict[str, Any]], status: Status) -> dict[str, Any]:
    """Return the result of a run, from the emulator's counts over it and the station's last word."""
    first, last = truths[0], truths[-1]
    two_thirds_s = first["seconds"] + (last["seconds"] - first["seconds"]) * 2 / 3
    earlier = min(truths, key=lambda truth: abs(truth["seconds"] - two_thirds_s))
    budget = ("worst_window_nacks", "window_budget")
    counted = (*COUNTS, "airtime_s", *budget, "true_limits_dbm", "receivers")
    return {
        "link": status.link,
        "method": status.method,
        "emulated_seconds": last["seconds"],
        "probes": status.probes,
        **{key: last[key] for key in counted},
        # The low end stands in where the limit is beyond measuring, so that this stays a number.
        "limits_dbm": [round(su.limit_dbm or su.limit_low_dbm or 0.0, 2) for su in status.sus],
        "above_maximum": [su.above_maximum for su in status.sus],
        "oracle_share": round(oracle_share(earlier, last), 3),
    }
