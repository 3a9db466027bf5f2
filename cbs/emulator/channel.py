"""The radio channel: the PU's packets and the SUs' signals in, the station's samples out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbs.arrays import Samples, Vector, from_db, to_db
from cbs.emulator.bench import scale_for_loss
from cbs.emulator.noise import Noise
from cbs.emulator.primaries import PRIMARIES
from cbs.emulator.primaries.base import Primary
from cbs.emulator.referee import Referee
from cbs.emulator.scenario import Scenario
from cbs.policy.budget import allowed_nacks
from cbs.registry import look_up

_DRAWN_LIMITS_DBM = (-10.0, 18.0)
_LIMIT_TRIALS = 250
_ORACLE_TRIALS = 600
_FADE = np.float32(10 ** (-40 / 20))
_STATION_GAIN = np.float32(0.1)
"""Puts the PU at -20 dBFS."""


def sub_band(primary: Primary, index: int, users: int) -> tuple[float, float]:
    """Return the centre and width in Hz of one SU's equal share of the band."""
    width_hz = primary.bandwidth_hz / users
    return (index - (users - 1) / 2) * width_hz, width_hz


def new_primary(link: str, rng: np.random.Generator) -> Primary:
    """Return the emulated primary user of a link."""
    primary: Primary = look_up(PRIMARIES, link, "link")(rng)
    return primary


class Channel:
    """One PU link, its SUs and the station's antenna, sample by sample."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.sample = 0
        """How many samples have been made."""
        streams = np.random.default_rng(scenario.seed).spawn(4)
        placing, self._rng = streams[:2]
        self.primary = new_primary(scenario.link, streams[2])
        # A twin receiver for measurements, so that they leave no mark on the link's own state.
        self._twin = new_primary(scenario.link, streams[3])
        self.sample_rate_hz = self.primary.sample_rate_hz
        self.window = scenario.window or self.primary.packets_per_window
        self.referee = Referee(scenario.su, self.window)
        self._noise = Noise(self._rng, self.sample_rate_hz, 0.0, self.sample_rate_hz)
        users = len(scenario.su)
        self.bands_hz = [sub_band(self.primary, index, users) for index in range(users)]
        self.waveforms = [Noise(self._rng, self.sample_rate_hz, *band) for band in self.bands_hz]
        self._half_loss = np.array([self._measure_half_loss(w) for w in self.waveforms])
        """The interference, over the PU's power, with which each SU alone causes 50% loss."""
        drawn_dbm = placing.uniform(*_DRAWN_LIMITS_DBM, users)
        pairs = zip(scenario.su, drawn_dbm, strict=True)
        limits_mw = from_db(
            [drawn if su.limit_dbm is None else su.limit_dbm for su, drawn in pairs]
        )
        self._coupling_per_mw = self._half_loss / limits_mw
        self._leak_per_mw = 1 / from_db([su.deafens_at_dbm for su in scenario.su])
        self._jumps = {
            i: su.jump_at_s for i, su in enumerate(scenario.su) if su.jump_at_s is not None
        }
        self._allowed_load = self._measure_allowed_load()
        self._consult_oracle()
        self._at_receiver: Samples = np.zeros(0, np.complex64)
        self._energy = np.zeros(users)
        self._bursts: list[tuple[int, Samples]] = []
        """What the station's antenna will hear of the PU, by start sample."""

    @property
    def gains(self) -> Vector:
        """The true h, per mW."""
        return np.asarray(self._coupling_per_mw / self._half_loss)

    def _measure_half_loss(self, waveform: Noise) -> float:
        return scale_for_loss(self._twin, self._noise, [waveform], np.ones(1), 0.5, _LIMIT_TRIALS)

    def _measure_allowed_load(self) -> float:
        """Return the load h·p at which the oracle's powers cause just the allowed loss."""
        scenario = self.scenario
        if scenario.own_loss >= 1 - scenario.protection:
            return 1e-30
        loss = 1 - scenario.protection / (1 - scenario.own_loss)
        power_mw = self.referee.oracle_mw(self.gains, 1.0)
        power_mw = power_mw / (self.gains @ power_mw)
        interference = power_mw * self._coupling_per_mw
        return scale_for_loss(
            self._twin, self._noise, self.waveforms, interference, loss, _ORACLE_TRIALS
        )

    def _consult_oracle(self) -> None:
        self._oracle_rate = self.referee.rate(
            self.referee.oracle_mw(self.gains, self._allowed_load)
        )

    def tune(self, index: int, offset_hz: float, bandwidth_hz: float) -> None:
        """Move an SU to another sub-band. Its path stays, so its limit is measured again."""
        self.bands_hz[index] = (offset_hz, bandwidth_hz)
        self.waveforms[index] = Noise(self._rng, self.sample_rate_hz, offset_hz, bandwidth_hz)
        self._half_loss[index] = self._measure_half_loss(self.waveforms[index])
        self._consult_oracle()

    def jump(self, index: int, gain_db: float) -> None:
        """Raise an SU's gain to the PU."""
        self._coupling_per_mw[index] *= 10 ** (gain_db / 10)
        self._consult_oracle()

    def advance(self, emissions: Sequence[Samples | None], count: int) -> Samples:
        """Take each SU's next samples, in √mW or None for silence; return what the station hears."""
        for index, at_s in list(self._jumps.items()):
            if self.sample >= at_s * self.sample_rate_hz:
                self.jump(index, self.scenario.su[index].jump_db)
                del self._jumps[index]
        sending = [(i, samples) for i, samples in enumerate(emissions) if samples is not None]
        period, done = self.primary.period_samples, 0
        while done < count:
            place = (self.sample + done) % period
            if place == 0:
                self._send(self.sample + done)
            step = min(count - done, period - place)
            self._interfere(sending, done, place, step)
            done += step
        heard = self._noise.draw(count) * np.float32(10 ** (-self.scenario.station_snr_db / 20))
        for index, samples in sending:
            heard += np.float32(np.sqrt(self._leak_per_mw[index])) * samples
        self._add_bursts(heard)
        self.sample += count
        heard *= _STATION_GAIN
        return heard

    def _send(self, start_sample: int) -> None:
        packet = self.primary.send()
        if self.primary.station_hears_data:
            self._bursts.append((start_sample, packet))
        if self._rng.random() < self.scenario.own_loss:
            # A fade takes the last third, so that the receiver knows what it lost.
            packet = np.concatenate(
                [packet[: len(packet) * 2 // 3], _FADE * packet[len(packet) * 2 // 3 :]]
            )
        noise = self._noise.draw(len(packet)) * np.float32(10 ** (-self.primary.snr_db / 20))
        self._at_receiver = packet + noise
        self._packet_start = start_sample
        self._energy[:] = 0

    def _interfere(
        self, sending: list[tuple[int, Samples]], done: int, place: int, step: int
    ) -> None:
        """Add `step` of the SUs' samples, from `done`, to the packet from `place`."""
        length = len(self._at_receiver)
        overlap = min(step, length - place)
        if overlap <= 0:
            return
        for index, samples in sending:
            part = samples[done : done + overlap]
            self._at_receiver[place : place + overlap] += (
                np.float32(np.sqrt(self._coupling_per_mw[index])) * part
            )
            self._energy[index] += np.vdot(part, part).real
        if place + overlap == length:
            reply = self.primary.receive(self._at_receiver)
            answered = reply.samples is not None
            self.referee.count(
                reply.delivered, answered, self._energy / length, self.gains, self._oracle_rate
            )
            if reply.samples is not None:
                self._bursts.append((self._packet_start + reply.start_sample, reply.samples))

    def _add_bursts(self, heard: Samples) -> None:
        first, end = self.sample, self.sample + len(heard)
        for start, burst in self._bursts:
            low, high = max(first, start), min(end, start + len(burst))
            if low < high:
                heard[low - first : high - first] += burst[low - start : high - start]
        self._bursts = [(start, burst) for start, burst in self._bursts if start + len(burst) > end]

    def truth(self) -> dict[str, Any]:
        """Return the counts so far, as `cbs emulate --json` prints them."""
        referee = self.referee
        return {
            "seconds": round(self.sample / self.sample_rate_hz, 4),
            "packets": referee.packets,
            "acks": referee.acks,
            "nacks": referee.nacks,
            "unanswered": referee.unanswered,
            "worst_window_nacks": referee.worst_window_nacks,
            "window_budget": allowed_nacks(self.scenario.protection, self.window),
            "true_limits_dbm": (-to_db(self.gains)).round(2).tolist(),
            "throughput": round(referee.throughput, 3),
            "oracle_throughput": round(referee.oracle_throughput, 3),
        }


def oracle_share(earlier: dict[str, Any], later: dict[str, Any]) -> float:
    """Return the SUs' throughput between two truths, over what known gains allow."""
    best = later["oracle_throughput"] - earlier["oracle_throughput"]
    return float((later["throughput"] - earlier["throughput"]) / best) if best > 0 else 0.0
