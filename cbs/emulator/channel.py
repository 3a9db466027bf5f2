"""The radio channel: the PU's packets and the SUs' signals in, the station's samples out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbs.arrays import Matrix, Samples, Vector, from_db, to_db
from cbs.emulator.noise import Noise
from cbs.emulator.paths import Paths, draw_limits_dbm
from cbs.emulator.primaries import new_primaries
from cbs.emulator.primaries.base import Primary
from cbs.emulator.referee import COUNTS, PacketCount, Throughput
from cbs.emulator.scenario import Scenario
from cbs.emulator.traffic import OnOff, Schedule
from cbs.policy.budget import allowed_nacks

_FADE = np.float32(10 ** (-40 / 20))
_STATION_GAIN = np.float32(0.1)
"""Puts the PU at -20 dBFS."""


def sub_band(primary: Primary, index: int, users: int) -> tuple[float, float]:
    """Return the centre and width in Hz of one SU's equal share of the band."""
    width_hz = primary.bandwidth_hz / users
    return (index - (users - 1) / 2) * width_hz, width_hz


@dataclass
class _Receiver:
    """One of the PU's receivers, with the transmitter's state for it."""

    primary: Primary
    count: PacketCount
    outage_until_s: float = -math.inf
    outage_blamed: bool = False
    """An SU overlapped the packet that began the outage."""


@dataclass
class _Packet:
    """The packet on the air, as it arrives at its receiver."""

    receiver: int
    start_sample: int
    samples: Samples


class Channel:
    """A PU's transmitter and receivers, the SUs and the station's antenna, sample by sample."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.sample = 0
        """How many samples have been made."""
        placing, self._rng, own, spare, timing = np.random.default_rng(scenario.seed).spawn(5)
        primaries = new_primaries(
            scenario.link, len(scenario.pu), own, vht=scenario.vht, adapts_rate=scenario.adapts_rate
        )
        self.primary = primary = primaries[0]
        self.sample_rate_hz = primary.sample_rate_hz
        self.window = scenario.window or primary.packets_per_window
        self._receivers = [_Receiver(each, PacketCount(self.window)) for each in primaries]
        self._noise = Noise(self._rng, self.sample_rate_hz, 0.0, self.sample_rate_hz)
        users = len(scenario.su)
        self.bands_hz = [sub_band(primary, index, users) for index in range(users)]
        waveforms = [Noise(self._rng, self.sample_rate_hz, *band) for band in self.bands_hz]
        # Measurements use a spare receiver, so that they leave no mark on the link's own state.
        # It keeps to the unaided rate.
        twin = new_primaries(scenario.link, len(scenario.pu), spare, vht=scenario.vht)[0]
        self.paths = Paths(draw_limits_dbm(scenario, placing), twin, self._noise, waveforms)
        self._leak_per_mw = 1 / from_db([su.deafens_at_dbm for su in scenario.su])
        self._jumps = {
            i: su.jump_at_s for i, su in enumerate(scenario.su) if su.jump_at_s is not None
        }
        period_s = primary.period_samples / self.sample_rate_hz
        self._schedule = Schedule(
            timing,
            OnOff(timing.spawn(1)[0], scenario.on_s, scenario.off_s),
            scenario.poisson_hz and scenario.poisson_hz * period_s,
            [pu.share for pu in scenario.pu] or [1.0],
        )
        self.su_traffic = [OnOff(timing.spawn(1)[0], su.on_s, su.off_s) for su in scenario.su]
        self.has_data = [True] * users
        self._throughput = Throughput(scenario.su)
        self._allowed_load = self._measure_allowed_load()
        self._packet: _Packet | None = None
        self._energy = np.zeros(users)
        """Each SU's, in this period so far."""
        self._bursts: list[tuple[int, Samples]] = []
        """What the station's antenna will hear of the PU, by start sample."""

    @property
    def now_s(self) -> float:
        """How much time has been emulated."""
        return self.sample / self.sample_rate_hz

    def _measure_allowed_load(self) -> float:
        """Return the load h·p at which the oracle's powers cause just the allowed loss."""
        scenario = self.scenario
        if scenario.own_loss >= 1 - scenario.protection:
            return 0.0
        power_mw = self._throughput.oracle_mw(self.paths.gains, 1.0, self.has_data)
        return self.paths.measure_load(power_mw, 1 - scenario.protection / (1 - scenario.own_loss))

    def tune(self, index: int, offset_hz: float, bandwidth_hz: float) -> None:
        """Move an SU to another sub-band."""
        self.bands_hz[index] = (offset_hz, bandwidth_hz)
        waveform = Noise(self._rng, self.sample_rate_hz, offset_hz, bandwidth_hz)
        self.paths.change_waveform(index, waveform)

    def jump(self, index: int, gain_db: float) -> None:
        """Raise an SU's gain to every receiver."""
        self.paths.coupling_per_mw[:, index] *= 10 ** (gain_db / 10)

    def advance(self, emissions: Sequence[Samples | None], count: int) -> Samples:
        """Take each SU's next samples, in √mW or None for silence; return what the station hears."""
        for index, at_s in list(self._jumps.items()):
            if self.now_s >= at_s:
                self.jump(index, self.scenario.su[index].jump_db)
                del self._jumps[index]
        sending = [(i, samples) for i, samples in enumerate(emissions) if samples is not None]
        period, done = self.primary.period_samples, 0
        while done < count:
            place = (self.sample + done) % period
            if place == 0:
                self._begin_period(self.sample + done)
            end = len(self._packet.samples) if self._packet else period
            step = min(count - done, end - place)
            self._interfere([(i, samples[done : done + step]) for i, samples in sending], place)
            if self._packet and place + step == end:
                self._receive(self._packet, self._energy / end)
                self._packet = None
            if place + step == period:
                self._throughput.add(
                    self._energy / period, self.paths.gains, self._allowed_load, self.has_data
                )
            done += step
        heard = self._noise.draw(count) * np.float32(10 ** (-self.scenario.station_snr_db / 20))
        for index, samples in sending:
            heard += np.float32(np.sqrt(self._leak_per_mw[index])) * samples
        self._add_bursts(heard)
        self.sample += count
        self.has_data = [on_off.on_at(self.now_s) for on_off in self.su_traffic]
        heard *= _STATION_GAIN
        return heard

    def _begin_period(self, start_sample: int) -> None:
        self._energy[:] = 0
        start_s = start_sample / self.sample_rate_hz
        due = self._schedule.next_receiver(start_s)
        for index, receiver in enumerate(self._receivers):
            if index == due and start_s >= receiver.outage_until_s:
                self._packet = _Packet(index, start_sample, self._send(receiver, start_sample))
                continue
            receiver.primary.skip()
            if index == due:
                receiver.count.held_back += 1
                receiver.count.add(delivered=False, blamed=receiver.outage_blamed)

    def _send(self, receiver: _Receiver, start_sample: int) -> Samples:
        """Put a packet on the air, and return it as it would arrive with no SU."""
        packet = receiver.primary.send()
        if self.primary.station_hears_data and self.scenario.data_heard:
            self._bursts.append((start_sample, packet))
        if self._rng.random() < self.scenario.own_loss:
            # A fade takes the last third, so that the receiver knows what it lost.
            packet = np.concatenate(
                [packet[: len(packet) * 2 // 3], _FADE * packet[len(packet) * 2 // 3 :]]
            )
        return packet + self._noise.draw(len(packet)) * np.float32(
            10 ** (-self.primary.snr_db / 20)
        )

    def _interfere(self, parts: list[tuple[int, Samples]], place: int) -> None:
        """Take the SUs' samples from this place in the period."""
        for index, part in parts:
            self._energy[index] += np.vdot(part, part).real
            if packet := self._packet:
                amplitude = np.float32(np.sqrt(self.paths.coupling_per_mw[packet.receiver, index]))
                packet.samples[place : place + len(part)] += amplitude * part

    def _receive(self, packet: _Packet, power_mw: Vector) -> None:
        scenario, receiver = self.scenario, self._receivers[packet.receiver]
        reply = receiver.primary.receive(packet.samples)
        receiver.count.airtime_s += len(packet.samples) / self.sample_rate_hz
        receiver.count.add(reply.delivered, blamed=bool(power_mw.any()))
        too_jammed = (
            not reply.delivered
            and scenario.no_reply_above_db is not None
            and self.paths.gains[packet.receiver] @ power_mw
            > 10 ** (scenario.no_reply_above_db / 10)
        )
        if reply.samples is None or too_jammed:
            receiver.count.unanswered += 1
            receiver.outage_until_s = packet.start_sample / self.sample_rate_hz + scenario.outage_s
            receiver.outage_blamed = bool(power_mw.any())
        else:
            self._bursts.append((packet.start_sample + reply.start_sample, reply.samples))

    def _add_bursts(self, heard: Samples) -> None:
        first, end = self.sample, self.sample + len(heard)
        for start, burst in self._bursts:
            low, high = max(first, start), min(end, start + len(burst))
            if low < high:
                heard[low - first : high - first] += burst[low - start : high - start]
        self._bursts = [(start, burst) for start, burst in self._bursts if start + len(burst) > end]

    def truth(self) -> dict[str, Any]:
        """Return the counts so far, as `cbs emulate --json` prints them."""
        counts, limits_dbm = [each.count for each in self._receivers], -to_db(self.paths.gains)
        return {
            "seconds": round(self.now_s, 4),
            **_totals(counts, limits_dbm),
            "window_budget": allowed_nacks(self.scenario.protection, self.window),
            "throughput": round(self._throughput.achieved, 3),
            "oracle_throughput": round(self._throughput.oracle, 3),
            "receivers": [
                {"name": pu.name, **_totals(counts[k : k + 1], limits_dbm[k : k + 1])}
                for k, pu in enumerate(self.scenario.pu)
            ],
        }


def _totals(counts: Sequence[PacketCount], limits_dbm: Matrix) -> dict[str, Any]:
    """Return these receivers' counts added up, their worst window, and each SU's lowest limit."""
    return {key: sum(getattr(count, key) for count in counts) for key in COUNTS} | {
        "airtime_s": round(sum(count.airtime_s for count in counts), 6),
        "worst_window_nacks": max(count.worst_window_nacks for count in counts),
        "true_limits_dbm": limits_dbm.min(axis=0).round(2).tolist(),
    }


def oracle_share(earlier: dict[str, Any], later: dict[str, Any]) -> float:
    """Return the SUs' throughput between two truths, over what known gains allow."""
    best = later["oracle_throughput"] - earlier["oracle_throughput"]
    return float((later["throughput"] - earlier["throughput"]) / best) if best > 0 else 0.0
