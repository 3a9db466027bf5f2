"""From what was heard to findings, each problem with its remedy."""

import math
import time
from collections.abc import Iterator
from contextlib import closing

from cbs.bringup.advice import with_margin_s
from cbs.bringup.discovery import library
from cbs.bringup.finding import Finding, when
from cbs.bringup.levels import decibels
from cbs.bringup.listening import Heard, listen
from cbs.bringup.outcomes import judge_outcomes, note_unread
from cbs.bringup.sources import examine_source
from cbs.config.loading import AgentConfig, StationConfig
from cbs.feedback.source import SourceSettings
from hw.errors import RadioError
from hw.soapy.port import GAIN_TOLERANCE_DB
from hw.soapy.receiver import SoapyReceiver
from hw.soapy.settings import SoapySettings
from hw.soapy.transmitter import SoapyTransmitter
from hw.transmitter import Transmitter

_RATE_TOLERANCE = 0.02
_MOST_CLIPPED = 1e-4
_MOST_DC_DBFS = -30.0
_MOST_NOISE_DBFS = -20.0
_LEAST_COMMAND_LATENCY_S = 0.02
"""The station's default, for up to 20 SUs."""
_ROUND_TRIP_S = 0.005
"""Allowed for a command's way through the station, a local network and the agent."""
_CONNECT = "see that the source is plugged in or running, and that no other program has it"


def examine_receiver(config: StationConfig, seconds: float) -> Iterator[Finding]:
    """Listen with the station's receiver, and judge what came."""
    if isinstance(config.receiver, SourceSettings):
        yield from examine_source(config.receiver, config, seconds)
        return
    if isinstance(config.receiver, SoapySettings):
        yield library()
    try:
        heard = listen(config.radio, config.link, seconds, config.bounds.max_lag_s)
    except RadioError as error:
        yield Finding("Receiver", str(error), f"{_CONNECT}; cbs doctor with no file lists devices")
        return
    yield from diagnose(heard, config)


def examine_transmitter(config: AgentConfig) -> Iterator[Finding]:
    """Open an agent's radio and close it again, without transmitting."""
    settings = config.transmitter
    if isinstance(settings, SoapySettings):
        yield library()
        # A radio may send a test tone while it calibrates itself.
        settings = settings.model_copy(update={"self_calibration_gain_db": None})
    try:
        with closing(settings.open(config.channel)) as transmitter:
            can, commands = transmitter.capabilities, _commands(transmitter)
    except RadioError as error:
        yield Finding("Transmitter", str(error), _CONNECT)
        return
    stops = "has no dead-man timer, so its [[su]] table needs dead_man = false"
    stops = "stops by itself" if can.dead_man else stops
    yield Finding("Transmitter", f"opens and closes, silent; it {stops}")
    yield commands
    if can.min_power_dbm is not None and can.max_power_dbm is not None:
        allowed_dbm = config.channel.max_power_dbm
        yield Finding(
            "Power",
            f"{can.min_power_dbm:.1f} to {can.max_power_dbm:.1f} dBm, of {allowed_dbm:g} allowed",
            when(can.min_power_dbm > allowed_dbm, "it can never transmit; add an attenuator"),
        )


def _commands(transmitter: Transmitter) -> Finding:
    if isinstance(transmitter, SoapyTransmitter):
        command_s = transmitter.change_s
        reading = f"a change of power takes {1e3 * command_s:.0f} ms, with hidden_buffer_s = "
        reading += f"{transmitter.hidden_s:.3f}"
    else:
        asked_s = time.monotonic()
        transmitter.apply(0.0, 0.0)
        command_s = time.monotonic() - asked_s
        reading = f"silence is confirmed in {1e3 * command_s:.0f} ms; --pulse times a power too"
    if (needed_s := command_s + _ROUND_TRIP_S) <= _LEAST_COMMAND_LATENCY_S:
        return Finding("Commands", reading)
    # The station's file may already allow for this time, so it is advice and not a problem.
    return Finding("Commands", reading, timing={"command_latency_s": with_margin_s(needed_s)})


def diagnose(heard: Heard, config: StationConfig) -> Iterator[Finding]:
    """Judge what a receiver gave."""
    yield Finding("Receiver", f"{config.driver}, {heard.seconds:.1f} s of samples")
    if heard.radio:
        yield _gain(heard.radio)
    if config.receiver.live:
        shorten = "receiver.stream_args" if heard.radio else "the source's own stream arguments"
        shorten = f"shorten the radio's buffers, with a higher sample rate or through {shorten}"
        yield heard.waits.judge(config.bounds.max_lag_s, shorten)
        yield from _flow(heard)
    yield from _levels(heard, offset_tuned=bool(getattr(config.receiver, "tune_offset_hz", 0)))
    yield from _feedback(heard, config)
    yield from (Finding("Decoding", hint.reading, hint.as_keys) for hint in heard.hints)


def _gain(radio: SoapyReceiver) -> Finding:
    low_db, high_db = radio.gain_range_db
    return Finding(
        "Gain",
        f"{radio.gain_db:g} dB, fixed; reads back as {radio.read_back_db:g}; "
        f"the range is {low_db:g} to {high_db:g}",
        when(
            not abs(radio.read_back_db - radio.gain_db) < GAIN_TOLERANCE_DB,
            "try the gain that it reads back as receiver.gain_db, and go by the noise floor below",
        ),
    )


def _flow(heard: Heard) -> Iterator[Finding]:
    health, stated = heard.health, f"{heard.sample_rate_hz:,.0f} a second stated"
    if health.measured_rate_hz is None:
        yield Finding("Sample rate", f"{stated}; measuring it takes 2 s without a gap")
    else:
        error = health.measured_rate_hz / heard.sample_rate_hz - 1
        yield Finding(
            "Sample rate",
            f"{stated}, {health.measured_rate_hz:,.0f} measured ({error:+.2%})",
            when(
                abs(error) > _RATE_TOLERANCE,
                "the source uses another rate, or loses samples unseen; set "
                "receiver.sample_rate_hz to a rate that it really has, or to a lower one",
            ),
        )
    yield Finding(
        "Overflows",
        f"{health.overflows} reported, and {heard.unreported_losses} seen only in the timing",
        when(
            health.overflows or heard.unreported_losses,
            "lower receiver.sample_rate_hz, give the radio a USB controller or network link of its "
            "own, and stop other heavy programs",
        ),
    )
    if health.dropped_blocks:
        remedy = "this machine decodes too slowly; lower receiver.sample_rate_hz, or free a core"
        yield Finding("Backlog", f"{health.dropped_blocks} blocks dropped", remedy)
    if health.reopens or (health.fault and health.measured_rate_hz is None):
        reading = health.fault or f"the receiver failed; reopenings: {health.reopens}"
        yield Finding("Dropouts", reading, "check the cable and the power supply; see dmesg")


def _levels(heard: Heard, offset_tuned: bool) -> Iterator[Finding]:
    levels = heard.levels
    noise_dbfs = levels.noise_dbfs
    lower_gain = "lower the receiver's gain by 10 dB, or add an attenuator"
    if heard.bad_samples:
        remedy = "the source is broken, or its samples are not in the format expected"
        yield Finding("Bad samples", f"{heard.bad_samples:,} are NaN, infinite or huge", remedy)
    yield Finding(
        "Clipping",
        f"{levels.clipped_share:.3%} of samples; the peak is {decibels(levels.peak**2):.1f} dBFS",
        when(levels.clipped_share > _MOST_CLIPPED, lower_gain),
    )
    yield Finding(
        "DC",
        f"{levels.dc_dbfs:.1f} dBFS{', which is removed' if heard.radio else ''}",
        when(
            levels.dc_dbfs > max(_MOST_DC_DBFS, noise_dbfs) and not offset_tuned,
            f"set receiver.tune_offset_hz, such as {heard.sample_rate_hz / 4:.10g}, if the signal "
            "is narrow; otherwise lower the gain"
            if heard.radio
            else "tune the source beside the signal, or give it a DC blocker",
        ),
    )
    remedy = ""
    if noise_dbfs == -math.inf:
        remedy = "there is no noise, so weak replies are lost too; raise the receiver's gain"
    elif noise_dbfs > _MOST_NOISE_DBFS and levels.peak <= 2:
        remedy = f"switch off whatever transmits without a pause; otherwise {lower_gain}"
    yield Finding("Noise floor", f"{noise_dbfs:.1f} dBFS", remedy)


def _feedback(heard: Heard, config: StationConfig) -> Iterator[Finding]:
    if_none = (
        "frames are heard, but no replies of the protected link; check link.pu_receiver "
        "against cbs record and cbs decode --survey, and move nearer the PU's receiver"
        if heard.frames
        else "see that the PU is sending; check receiver.frequency_hz, the antenna, the gain "
        "and the [link] keys; or listen longer with --seconds"
    )
    where = f", in {heard.frames} frames"
    yield from judge_outcomes(heard.outcomes, heard.seconds, config.bounds, where, if_none)
    yield from note_unread(heard.not_understood)
