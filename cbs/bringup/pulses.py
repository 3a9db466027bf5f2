"""Pulsing a secondary user's radio, from a process of its own as its agent would.

Some drivers, such as the Pluto's, keep one device for the whole process. Opened beside the
station's receiver, the pulses would come from the station's radio.
"""

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection

from cbs.bringup.stopping import signals_interrupt
from cbs.errors import InputError
from hw.errors import RadioError, SettingError
from hw.transmitter import Channel, Transmitter, TransmitterSettings

PULSES = 5
PULSE_S = 0.3
"""Also the least pause. The longest latency that can be measured is two thirds of it."""

_LONGEST_START_S = 2.0


@dataclass(frozen=True, slots=True)
class Pulse:
    """When each of its two commands was given, and when the radio confirmed it."""

    on_asked_s: float
    on_confirmed_s: float
    off_asked_s: float
    off_confirmed_s: float


def send_pulses(settings: TransmitterSettings, channel: Channel, power_dbm: float) -> list[Pulse]:
    """Transmit the pulses. They stop as soon as this call is interrupted, or its process dies."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, settings, channel, power_dbm))
    process.start()
    theirs.close()
    try:
        result: list[Pulse] | Exception = ours.recv()
    except EOFError:
        raise RadioError("the transmitter's driver crashed; run cbs agent --silence") from None
    finally:
        ours.close()
        process.join()
    if isinstance(result, Exception):
        raise result
    return result


def _serve(
    parent: Connection, settings: TransmitterSettings, channel: Channel, power_dbm: float
) -> None:
    with suppress(KeyboardInterrupt, ConnectionError), signals_interrupt():
        try:
            with closing(settings.open(channel)) as transmitter:
                pulses = list(_pulse(transmitter, power_dbm, parent))
        except (InputError, RadioError, SettingError) as error:
            parent.send(error)
        else:
            parent.send(pulses)


def _pulse(transmitter: Transmitter, power_dbm: float, parent: Connection) -> Iterator[Pulse]:
    def wait(seconds: float) -> None:
        # The parent sends nothing, so the pipe becomes readable only when it is closed.
        if parent.poll(seconds):
            raise KeyboardInterrupt

    wait(PULSE_S / 2)
    for number in range(PULSES):
        on_asked_s = time.monotonic()
        if not transmitter.apply(10 ** (power_dbm / 10), PULSE_S + _LONGEST_START_S):
            raise InputError(f"the radio cannot go as low as {power_dbm:g} dBm; raise --pulse-dbm")
        on_confirmed_s = time.monotonic()
        wait(PULSE_S)
        off_asked_s = time.monotonic()
        transmitter.apply(0.0, 0.0)
        yield Pulse(on_asked_s, on_confirmed_s, off_asked_s, time.monotonic())
        # Uneven pauses keep the pulses out of step with a periodic PU.
        wait(PULSE_S + 0.0037 * number**2)
