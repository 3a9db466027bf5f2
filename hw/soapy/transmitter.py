"""A SoapySDR transmitter: dBm in, gain and scaled samples out.

With no tuning offset, the radio's carrier leak lies in the middle of the SU's sub-band. The leak
does not fall with the scale of the samples, which is one reason to keep `digital_range_db` small.
With a range of 0 the scale never changes, so no change of power can overshoot however long the
radio's buffers are; but then the only powers are those of the table.
"""

from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hw.errors import SettingError
from hw.soapy import port, waveform
from hw.soapy.first_start import start_once
from hw.soapy.gain import Gain
from hw.soapy.power_table import PowerTable, read_table
from hw.soapy.sender import Sender
from hw.soapy.sender_thread import SenderThread
from hw.soapy.settings import Pairs, SoapySettings, parse_arguments
from hw.transmitter import Capabilities, Channel, TransmitterSettings

_TABLE_FREQUENCY_SHARE = 0.02
"""How far from the frequency of its measurement a power table is believed."""


class SoapyTransmitterSettings(SoapySettings, TransmitterSettings):
    """A radio that transmits through SoapySDR."""

    calibration: Path = Field(
        description="This device's power table, which `cbs calibrate` writes."
    )
    samples: Path | None = Field(
        None,
        description="A recording to repeat, centred on 0 Hz, in any format that is known by its "
        "name or header. Default: band-limited noise.",
    )
    digital_range_db: float = Field(
        20.0,
        ge=0,
        le=80,
        description="How far the samples may be scaled down. The default suits an 8-bit "
        "converter; raise it for a radio with more bits and no gain control.",
    )
    buffer_s: float = Field(
        0.01,
        ge=0.002,
        le=0.5,
        description="Seconds of samples to keep queued. It is raised to 2.5 of the driver's "
        "buffers if that is more.",
    )
    hidden_buffer_s: float | None = Field(
        None,
        ge=0,
        le=2,
        description="The most that the driver, the cable and the radio delay samples beyond "
        "`buffer_s`. A change of power takes the sum of the two. Default: six of the "
        "driver's buffers, and 3 ms.",
    )
    self_calibration_gain_db: float | None = Field(
        None,
        description="The gain at which the stream is started once, with no samples, for a radio "
        "that calibrates itself then. **What it sends meanwhile is outside any lease "
        "and `max_power_dbm`**, each time that the agent opens it. Default: the least "
        "gain.",
    )
    on_settings: Pairs = Field(
        "",
        description="The driver's channel settings to write before a signal, as "
        '`"key=value,..."`.',
    )
    off_settings: Pairs = Field("", description="Those to write for silence.")
    dead_man: bool = Field(
        True, description="False if the radio goes on sending when its samples stop."
    )

    @property
    def radio(self) -> str:
        """What a power table belongs to."""
        pairs = {**self.arguments, "channel": self.channel or None, "antenna": self.antenna}
        return ",".join(f"{key}={value}" for key, value in sorted(pairs.items()) if value).lower()

    def check(self) -> None:
        self.table()
        if self.samples:
            waveform.read_samples(self.samples, self.sample_rate_hz)

    def expected_capabilities(self, channel: Channel) -> Capabilities:
        self._waveform(channel)
        return self.capabilities_with(self.table(), self.dead_man)

    def capabilities_with(self, table: PowerTable, dead_man: bool) -> Capabilities:
        """Return what the radio can do with this power table."""
        weakest_dbm = table.weakest.power_dbm - self.digital_range_db
        return Capabilities(dead_man, weakest_dbm, table.strongest.power_dbm)

    def open(self, channel: Channel) -> "SoapyTransmitter":
        return SoapyTransmitter(self, channel)

    def silence(self, channel: Channel) -> None:
        # The table only tells which end of the gain is the quiet one. So a stale table will do, and
        # without one the least gain is used.
        try:
            table = read_table(self.calibration)
        except SettingError:
            table = None
        SenderThread(self.device, partial(self._sender, channel, table, None)).close()

    def calibration_id(self) -> str:
        points = [(point.gain_db, point.power_dbm) for point in self.table().points]
        chain = (self.frequency_hz, self.tune_offset_hz, self.filter_bandwidth_hz)
        return f"{self.radio} {chain} {points}"

    def table(self) -> PowerTable:
        """Read the power table, and see that it was made for this radio and frequency."""
        table = read_table(self.calibration)
        if table.radio is not None and table.radio.lower() != self.radio:
            raise SettingError(
                f"{self.calibration}: was made for {table.radio!r}, and this radio is "
                f"{self.radio!r}; run cbs calibrate, or correct `radio` there if they are the same"
            )
        if abs(self.frequency_hz / table.frequency_hz - 1) > _TABLE_FREQUENCY_SHARE:
            raise SettingError(
                f"{self.calibration}: was made at {table.frequency_hz:.10g} Hz, more than "
                f"{_TABLE_FREQUENCY_SHARE:.0%} from frequency_hz ({self.frequency_hz:.10g}); "
                "run cbs calibrate"
            )
        return table

    def start(self, channel: Channel, table: PowerTable | None) -> SenderThread:
        """Open the device, silent. With no table, the gains sent are not checked in any way."""
        return SenderThread(
            self.device, partial(self._sender, channel, table, self._waveform(channel))
        )

    def _waveform(self, channel: Channel) -> NDArray[np.complex64]:
        rate_hz, width_hz = self.sample_rate_hz, channel.bandwidth_hz
        if (needed_hz := width_hz + 2 * abs(self.tune_offset_hz)) > rate_hz:
            raise SettingError(
                f"sample_rate_hz is {rate_hz:.10g}; expected at least {needed_hz:.10g}, which is "
                "bandwidth_hz and twice tune_offset_hz"
            )
        if self.samples is None:
            return waveform.noise(rate_hz, width_hz, -self.tune_offset_hz, channel.name)
        samples = waveform.read_samples(self.samples, rate_hz)
        return waveform.placed(samples, rate_hz, width_hz, -self.tune_offset_hz, self.samples)

    def _sender(
        self, channel: Channel, table: PowerTable | None, samples: NDArray[np.complex64] | None
    ) -> Sender:
        """Set the radio up. Without samples it is only to be silenced, and is never started."""
        radio = port.Port(self, port.TX)
        try:
            radio.check_channel()
            switches = parse_arguments(self.on_settings), parse_arguments(self.off_settings)
            # First of all: a program that was killed may have left the gain up.
            Gain(radio, table, *switches)
            radio.tune(self.frequency_hz + channel.offset_hz + self.tune_offset_hz)
            # Tuning can change both the gain and its range.
            gain = Gain(radio, table, *switches)
            radio.open_stream({})
            if samples is None:
                samples = np.zeros(1, np.complex64)
            else:
                for point in table.points if table else []:
                    radio.check_gain(point.gain_db, f"{self.calibration}: gain_db")
                if self.self_calibration_gain_db is not None:
                    radio.check_gain(self.self_calibration_gain_db, "self_calibration_gain_db")
                start_once(radio, gain, self.sample_rate_hz, self.self_calibration_gain_db)
            return Sender(
                radio, gain, samples, self.sample_rate_hz, self.buffer_s, self.hidden_buffer_s
            )
        except BaseException:
            radio.close()
            raise


class SoapyTransmitter:
    """Sends a waveform in the secondary user's sub-band, at the powers that it is given."""

    def __init__(self, settings: SoapyTransmitterSettings, channel: Channel) -> None:
        self._table = table = settings.table()
        self._digital_range_db = settings.digital_range_db
        self._max_power_mw = 10 ** (channel.max_power_dbm / 10)
        self._thread = settings.start(channel, table)
        stops = self._thread.sender.stops_when_starved
        vouched_for = "dead_man" in settings.model_fields_set
        dead_man = settings.dead_man and (vouched_for if stops is None else stops)
        self.capabilities = settings.capabilities_with(table, dead_man)

    @property
    def interruptions(self) -> int:
        """Underflows, whether the driver reported them or we were late."""
        return self._thread.sender.interruptions

    @property
    def change_s(self) -> float:
        """The longest that a change of power takes."""
        return self._thread.sender.change_s

    @property
    def hidden_s(self) -> float:
        """`hidden_buffer_s`, or its default for this radio."""
        return self._thread.sender.hidden_s

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        """Set the power, and return it once it is on the air."""
        power_mw = min(power_mw, self._max_power_mw)
        level = self._table.level(power_mw, self._digital_range_db, self._max_power_mw)
        on_air = self._thread.send(level, valid_for_s)
        return min(level.power_mw, power_mw) if level and on_air else 0.0

    def close(self) -> None:
        """Set the least gain, stop the samples and release the device."""
        self._thread.close()
