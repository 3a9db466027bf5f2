"""Building a SoapySDR transmitter's power table, at the meter or from a file of readings."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count, pairwise
from pathlib import Path

from pydantic import ValidationError

from cbs import csvfile
from cbs.bringup.sweep import gain_steps, sweep
from cbs.config.agent import AgentSettings
from cbs.config.loading import anchored
from cbs.errors import InputError
from cbs.files import read_toml
from cbs.settings import lower_keys, validate
from hw.errors import RadioError
from hw.soapy.port import GAIN_TOLERANCE_DB
from hw.soapy.power_table import MOST_POINTS, Level, Point, PowerTable, describe
from hw.soapy.sender_thread import SenderThread
from hw.soapy.transmitter import SoapyTransmitterSettings
from hw.transmitter import Channel

SIGNAL_S = 30.0
"""The longest that one signal lasts while the operator reads the meter."""

_READING_RANGE_DBM = (-150.0, 50.0)
_MOST_SURPRISE_DB = 3.0
_MOST_BREAKS = 5
"""With more underflows than this during a reading, the meter may show too little."""

Ask = Callable[[str], str]


def load_radio(path: Path) -> tuple[SoapyTransmitterSettings, Channel]:
    """Read an agent's file, whose power table may not exist yet or be out of date."""
    place = f"{path}: "
    data = lower_keys(read_toml(path), place)
    if "receiver" in data:
        raise InputError(f"{place}is the station's file, with a [receiver]; expected an agent's")
    agent = validate(AgentSettings, data, place)
    place += "transmitter."
    keys = lower_keys(agent.transmitter, place)
    if str(driver := keys.pop("driver", None)).strip().lower() != "soapy":
        raise InputError(
            f"{place}driver is {driver!r}; expected 'soapy', as other radios take dBm themselves"
        )
    settings = anchored(validate(SoapyTransmitterSettings, keys, place), path)
    if not settings.calibration.parent.is_dir() or settings.calibration.is_dir():
        raise InputError(
            f"{place}calibration is {str(settings.calibration)!r}; expected a file, in a folder "
            "that exists"
        )
    return settings, Channel(agent.name, agent.offset_hz, agent.bandwidth_hz, agent.max_power_dbm)


def points_from_file(path: Path, attenuator_db: float) -> list[Point]:
    """Read `gain_db` and `power_dbm` columns. Repeated readings of one gain are averaged."""
    table = csvfile.read_table(path, required=["gain_db", "power_dbm"])
    readings: dict[float, list[float]] = {}
    rows = zip(table.numbers("gain_db"), table.numbers("power_dbm"), strict=True)
    for row, (gain_db, reading_dbm) in enumerate(rows):
        try:
            point = Point(gain_db=gain_db, power_dbm=reading_dbm + attenuator_db)
        except ValidationError as error:
            raise InputError(f"{path}: line {table.lines[row]}: {describe(error)}") from None
        powers = readings.setdefault(gain_db, [])
        if powers and abs(point.power_dbm - powers[0]) > _MOST_SURPRISE_DB:
            raise InputError(
                f"{table.place(row, 'power_dbm')}, but an earlier row has "
                f"{powers[0] - attenuator_db:g} for the same gain; remove the wrong one"
            )
        powers.append(point.power_dbm)
    if len(readings) > MOST_POINTS:
        raise InputError(f"{path}: has {len(readings):,} gains; expected at most {MOST_POINTS:,}")
    return [
        Point(gain_db=gain_db, power_dbm=round(math.fsum(powers) / len(powers), 3))
        for gain_db, powers in readings.items()
    ]


def points_from_meter(
    settings: SoapyTransmitterSettings,
    channel: Channel,
    step_db: float,
    attenuator_db: float,
    ask: Ask,
) -> list[Point]:
    """Transmit at each gain while `ask` gets the operator's reading."""
    points: list[Point] = []
    with closing(settings.start(channel, None)) as radio:

        def meter(level: Level) -> tuple[float | None, float]:
            reading_dbm, read_back_db = _reading(radio, level, ask)
            return None if reading_dbm is None else reading_dbm + attenuator_db, read_back_db

        gains_db = gain_steps(*radio.sender.gain.range_db, step_db)
        try:
            for point in sweep(gains_db, channel.max_power_dbm, meter):
                points.append(point)
        except EOFError:
            pass
        except ValidationError as error:
            raise InputError(f"{describe(error)}; check --attenuator-db") from None
    if not points:
        raise InputError("no reading was given, so the table is left as it was")
    return points


def _reading(radio: SenderThread, level: Level, ask: Ask) -> tuple[float | None, float]:
    """Send one level until it has been read. Raises EOFError when the operator is done."""
    scaled = f", samples {level.attenuation_db:.1f} dB down" if level.attenuation_db else ""
    question = f"Gain {level.point.gain_db:g} dB{scaled}. The meter reads, in dBm: "
    advice = ""
    while True:
        if not radio.send(level, SIGNAL_S):
            raise RadioError("the signal did not start")
        read_back_db, breaks = radio.sender.gain.read_back_db, radio.sender.interruptions
        answer = ask(advice + question).strip().lower()
        lapsed = radio.sender.level is None
        broken = radio.sender.interruptions - breaks > _MOST_BREAKS
        radio.send(None, 0.0)
        reading_dbm = parse_dbm(answer)
        if answer == "done":
            raise EOFError
        if lapsed:
            advice = f"The signal had ended, after {SIGNAL_S:g} s. It is on again; read it anew.\n"
        elif broken:
            advice = "The signal kept breaking off; if that goes on, raise buffer_s. Read anew.\n"
        elif answer == "low" or reading_dbm is not None:
            return reading_dbm, read_back_db
        else:
            advice = "Expected a power such as -12.5, or low, or done.\n"


def parse_dbm(text: str) -> float | None:
    """Return a typed power, or None if it is not one.

    >>> parse_dbm("−12,5 dBm"), parse_dbm("3 mW")
    (-12.5, None)
    """
    plain = re.sub("[−–]", "-", text.lower()).replace(",", ".")
    found = re.fullmatch(r"\s*([+-]?(?:\d+\.?\d*|\.\d+))\s*(dbm)?\s*", plain)
    low_dbm, high_dbm = _READING_RANGE_DBM
    return float(found[1]) if found and low_dbm <= float(found[1]) <= high_dbm else None


def remarks(table: PowerTable, channel: Channel, digital_range_db: float) -> Iterator[str]:
    """Yield what the operator should know about a new table."""
    if table.reversed:
        yield "The power falls as the gain rises, so silence will use the greatest gain."
    sign = -1 if table.reversed else 1
    for lower, upper in pairwise(table.points):
        rise_db, step_db = upper.power_dbm - lower.power_dbm, upper.gain_db - lower.gain_db
        between = f"From gain {lower.gain_db:g} to {upper.gain_db:g} dB the power changes by"
        if sign * rise_db <= 0 or abs(sign * rise_db - step_db) > _MOST_SURPRISE_DB:
            yield f"{between} {rise_db:+.1f} dB; check both readings."
        if abs(rise_db) > digital_range_db:
            yield f"{between} more than digital_range_db; measure a gain between them."
    for point in table.points:
        read_db = point.read_back_db
        if read_db is not None and abs(read_db - point.gain_db) >= GAIN_TOLERANCE_DB:
            yield f"A gain of {point.gain_db:g} dB reads back as {read_db:g}; that is now expected."
    if (top_dbm := table.strongest.power_dbm) < channel.max_power_dbm:
        yield f"The most power is {top_dbm:.1f} dBm, below max_power_dbm."


def save(table: PowerTable, path: Path) -> Path | None:
    """Write a table whole or not at all. An earlier file is kept; return its new name."""
    kept = None
    if path.exists():
        names = (path.with_name(f"{path.name}.{number}") for number in count(1))
        kept = next(name for name in names if not name.exists())
        kept.write_bytes(path.read_bytes())
    draft = path.with_name(f"{path.name}.new")
    draft.write_text(table.to_toml(), encoding="utf-8")
    draft.replace(path)
    return kept
