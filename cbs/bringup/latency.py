"""Timing the path from a secondary user's command to the station's samples, by pulsing the user.

Pulses are timed to about 2 ms. The delay that both edges of a pulse share must fit
`timing.receiver_latency_s`. The further time until a confirmed power is on the air must fit
`timing.settle_s`, or on a SoapySDR radio the agent's `hidden_buffer_s`. The time from a command to
its confirmation must fit `timing.command_latency_s`.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event

import numpy as np
from numpy.typing import NDArray

from cbs.bringup.advice import judge_delay, with_margin_s
from cbs.bringup.finding import Finding
from cbs.bringup.levels import decibels
from cbs.bringup.listening import first_block
from cbs.bringup.pulses import PULSE_S, Pulse, send_pulses
from cbs.config.loading import AgentConfig, StationConfig
from cbs.errors import InputError
from hw.buffered import BufferedReceiver, patience_for
from hw.errors import RadioError
from hw.receiver import Block
from hw.soapy.settings import SoapySettings
from hw.transmitter import Channel

BELOW_MAXIMUM_DB = 20.0

_STEP_S = 0.0005
_SMOOTHING_STEPS = 5
_LEAST_CONTRAST_DB = 6.0
_EDGE_ERROR_S = 0.002

Vector = NDArray[np.float64]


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
    # Put the edge where the most moments before it lie on one side of the halfway level, and the
    # most moments after it on the other.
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
    yield from _judge(station, agent, pulses, rise_s, fall_s)


def _judge(
    station: StationConfig, agent: AgentConfig, pulses: list[Pulse], rise_s: float, fall_s: float
) -> Iterator[Finding]:
    bounds = station.bounds
    # We cannot tell the transmitter's delay from the receiver's. So the delay that the rising and
    # the falling edge have in common is counted as the receiver's.
    shared_s = max(min(rise_s, fall_s), 0.0)
    reading = f"a pulse is heard {1e3 * rise_s:.1f} ms after it is confirmed, and ends "
    reading += f"{1e3 * fall_s:.1f} ms after the command"
    yield judge_delay("Latency", reading, "receiver_latency_s", shared_s, bounds.receiver_latency_s)
    stops_s = [pulse.off_confirmed_s - pulse.off_asked_s for pulse in pulses]
    late_s = max(rise_s - shared_s, fall_s - min(stops_s) - shared_s, 0.0)
    reading = f"a power reaches the air {1e3 * late_s:.1f} ms after it is confirmed"
    if isinstance(agent.transmitter, SoapySettings) and late_s > 2 * _EDGE_ERROR_S:
        remedy = (
            f"until then, a change can overshoot; add {with_margin_s(late_s):g} to the agent's "
            "transmitter.hidden_buffer_s, which cbs doctor AGENT_FILE shows, and pulse again"
        )
        yield Finding("Hidden queue", "the radio holds more samples than is allowed for", remedy)
    yield judge_delay("Settling", reading, "settle_s", late_s, max(bounds.settle_s, _EDGE_ERROR_S))
    command_s = max(*stops_s, *(pulse.on_confirmed_s - pulse.on_asked_s for pulse in pulses))
    reading = f"the radio confirms a power within {1e3 * command_s:.1f} ms"
    yield judge_delay("Commands", reading, "command_latency_s", command_s, bounds.command_latency_s)


def _record(
    station: StationConfig, agent: AgentConfig, power_dbm: float
) -> tuple[BandTrace, list[Pulse]]:
    with closing(
        BufferedReceiver(station.radio, patience_for(station.bounds.max_lag_s))
    ) as receiver:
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
                pulses = send_pulses(agent.transmitter, agent.channel, power_dbm)
            finally:
                done.set()
            following.result()
    return trace, pulses
