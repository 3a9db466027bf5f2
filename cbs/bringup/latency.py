"""Timing the path from a secondary user's command to the station's samples, by pulsing the user."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from threading import Event

import numpy as np
from numpy.typing import NDArray

from cbs.bringup.finding import Finding
from cbs.bringup.levels import decibels
from cbs.bringup.listening import first_block
from cbs.config.loading import AgentConfig, StationConfig
from cbs.errors import InputError
from hw.buffered import BufferedReceiver
from hw.errors import RadioError
from hw.receiver import Block
from hw.transmitter import Channel, Transmitter

PULSES = 5
PULSE_S = 0.3
"""Also the least pause. The longest latency that can be measured is two thirds of it."""
BELOW_MAXIMUM_DB = 20.0

_STEP_S = 0.0005
_SMOOTHING_STEPS = 5
_LEAST_CONTRAST_DB = 6.0
_MARGIN = 1.5
_LONGEST_START_S = 1.0

Vector = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Pulse:
    """When each of its two commands was given, and when the radio confirmed it."""

    on_asked_s: float
    on_confirmed_s: float
    off_asked_s: float
    off_confirmed_s: float


class BandTrace:
    """The power in a sub-band against time, with samples dated as the station dates them."""

    def __init__(self, sample_rate_hz: float, channel: Channel) -> None:
        self._rate_hz = sample_rate_hz
        self._size = max(round(_STEP_S * sample_rate_hz), 8)
        distance_hz = np.abs(np.fft.fftfreq(self._size, 1 / sample_rate_hz) - channel.offset_hz)
        self._band = distance_hz <= max(channel.bandwidth_hz, sample_rate_hz / self._size) / 2
        if not self._band.any():
            raise InputError(
                f"{channel.name}'s offset_hz is {channel.offset_hz:g}, outside the receiver's "
                f"±{sample_rate_hz / 2:g} Hz; pulse another SU, or raise receiver.sample_rate_hz"
            )
        self._window = np.hanning(self._size).astype(np.float32)
        self._spare = np.empty(0, np.complex64)
        self._runs: list[tuple[list[float], list[Vector], list[Vector]]] = []

    def add(self, block: Block) -> None:
        """Take the next block."""
        if block.gap or not self._runs:
            self._spare = self._spare[:0]
            self._runs.append(([], [], []))
        origins_s, middles_s, powers = self._runs[-1]
        origins_s.append(
            block.arrival_s - (block.start_sample + len(block.samples)) / self._rate_hz
        )
        first = block.start_sample - len(self._spare)
        joined = np.concatenate([self._spare, np.nan_to_num(block.samples, posinf=0, neginf=0)])
        count = len(joined) // self._size
        self._spare = joined[count * self._size :]
        spectra = np.fft.fft(joined[: count * self._size].reshape(-1, self._size) * self._window)
        middles_s.append((first + (np.arange(count) + 0.5) * self._size) / self._rate_hz)
        powers.append((np.abs(spectra[:, self._band]).astype(np.float64) ** 2).sum(axis=1))

    def arrays(self) -> tuple[Vector, Vector]:
        """Return the times and the powers."""
        times = [np.concatenate(middles) + min(origins) for origins, middles, _ in self._runs]
        times_s = np.concatenate(times)
        order = np.argsort(times_s)
        return times_s[order], np.concatenate([p for *_, run in self._runs for p in run])[order]


def edge_delay_s(
    times_s: Vector, powers: Vector, marks_s: list[float], rising: bool
) -> float | None:
    """Return how long after its mark the typical edge comes, or None if there is no clear edge.

    Other transmitters only add power, and not at the same moment of each pulse, so the second
    weakest of the pulses at each moment shows ours alone.
    """
    delays_s = np.arange(-PULSE_S / 3, PULSE_S, _STEP_S)
    folded = np.sort([np.interp(mark + delays_s, times_s, powers) for mark in marks_s], axis=0)[1]
    folded = np.convolve(folded, np.ones(_SMOOTHING_STEPS), "same")
    before, after = (float(np.median(part)) for part in np.array_split(folded, 8)[::7])
    low, high = (before, after) if rising else (after, before)
    if not decibels(high) - decibels(low) >= _LEAST_CONTRAST_DB:
        return None
    # The best step has as many moments as can be on their right side of the halfway level.
    is_early = (folded < (low + high) / 2) == rising
    return float(delays_s[np.argmax(np.cumsum(np.where(is_early, 1, -1)))]) + _STEP_S / 2


def pulse_power_dbm(agent: AgentConfig, asked_dbm: float | None) -> float:
    """Return the power to pulse at, which is within the agent's maximum."""
    most_dbm = agent.channel.max_power_dbm
    if asked_dbm is None:
        return most_dbm - BELOW_MAXIMUM_DB
    if not -200 <= asked_dbm <= most_dbm:
        raise InputError(
            f"--pulse-dbm is {asked_dbm:g}; expected -200 to its max_power_dbm, {most_dbm:g}"
        )
    return asked_dbm


def measure(station: StationConfig, agent: AgentConfig, power_dbm: float) -> Iterator[Finding]:
    """Pulse the agent's radio, and hold the delays against the station's `[timing]`."""
    try:
        trace, pulses = _record(station, agent, power_dbm)
    except RadioError as error:
        yield Finding("Latency", str(error), "put that right, and stop this SU's agent first")
        return
    times_s, powers = trace.arrays()
    rise_s = edge_delay_s(times_s, powers, [pulse.on_confirmed_s for pulse in pulses], True)
    fall_s = edge_delay_s(times_s, powers, [pulse.off_asked_s for pulse in pulses], False)
    if rise_s is None or fall_s is None:
        yield Finding(
            "Latency",
            f"pulses of {power_dbm:g} dBm were not heard within {2 * PULSE_S / 3:.1f} s",
            "raise --pulse-dbm, see that both radios have the same frequency_hz, or switch the PU "
            "off for this test",
        )
        return
    rules = station.bounds
    # One clock cannot split a round trip, so all of it is laid to the receiver.
    reading = f"a pulse is heard {1e3 * rise_s:.1f} ms after it is confirmed, and ends "
    reading += f"{1e3 * fall_s:.1f} ms after the command"
    yield _against("Latency", reading, max(rise_s, fall_s), "receiver", rules.receiver_latency_s)
    command_s = max(
        max(p.on_confirmed_s - p.on_asked_s, p.off_confirmed_s - p.off_asked_s) for p in pulses
    )
    reading = f"the radio confirms a power within {1e3 * command_s:.1f} ms"
    yield _against("Commands", reading, command_s, "command", rules.command_latency_s)


def _against(subject: str, reading: str, measured_s: float, key: str, set_s: float) -> Finding:
    advised_s = math.ceil(1e3 * _MARGIN * measured_s) / 1e3
    remedy = f"set timing.{key}_latency_s = {advised_s:g}; it is {set_s:g}"
    return Finding(subject, reading, remedy if measured_s > set_s else "")


def _record(
    station: StationConfig, agent: AgentConfig, power_dbm: float
) -> tuple[BandTrace, list[Pulse]]:
    with closing(BufferedReceiver(station.radio)) as receiver:
        block = first_block(receiver)
        trace, done = BandTrace(receiver.sample_rate_hz, agent.channel), Event()
        trace.add(block)

        def follow() -> None:
            while not done.is_set():
                if (block := receiver.read(0.05)) is not None:
                    trace.add(block)

        with ThreadPoolExecutor(1) as pool:
            following = pool.submit(follow)
            try:
                with closing(agent.transmitter.open(agent.channel)) as transmitter:
                    pulses = list(_pulse(transmitter, power_dbm))
            finally:
                done.set()
            following.result()
    return trace, pulses


def _pulse(transmitter: Transmitter, power_dbm: float) -> Iterator[Pulse]:
    time.sleep(PULSE_S / 2)
    for number in range(PULSES):
        on_asked_s = time.monotonic()
        if not transmitter.apply(10 ** (power_dbm / 10), PULSE_S + _LONGEST_START_S):
            raise InputError(f"the radio cannot go as low as {power_dbm:g} dBm; raise --pulse-dbm")
        on_confirmed_s = time.monotonic()
        time.sleep(PULSE_S)
        off_asked_s = time.monotonic()
        transmitter.apply(0.0, 0.0)
        yield Pulse(on_asked_s, on_confirmed_s, off_asked_s, time.monotonic())
        # Uneven pauses keep the pulses out of step with a periodic PU.
        time.sleep(PULSE_S + 0.0037 * number**2)
