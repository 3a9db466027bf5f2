"""`cbs calibrate`: build a transmitter's power table from meter readings."""

import argparse
from pathlib import Path

from cbs.bringup import calibration
from cbs.bringup.stopping import signals_interrupt
from cbs.errors import InputError
from hw.soapy.power_table import Point, PowerTable
from hw.soapy.transmitter import SoapyTransmitterSettings
from hw.transmitter import Channel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the agent's file")
    parser.add_argument(
        "--readings",
        type=Path,
        metavar="CSV",
        help="take the columns gain_db and power_dbm from this file, and do not transmit",
    )
    parser.add_argument(
        "--attenuator-db",
        type=float,
        default=0.0,
        metavar="DB",
        help="the loss between the radio and the meter, added to each reading: 0 to 120 "
        "(default: %(default)g)",
    )
    parser.add_argument(
        "--step-db",
        type=float,
        default=3.0,
        metavar="DB",
        help="the step between gains: 0.5 to 20 (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.attenuator_db <= 120:
        raise InputError(f"--attenuator-db is {args.attenuator_db:g}; expected a loss of 0 to 120")
    if not 0.5 <= args.step_db <= 20:
        raise InputError(f"--step-db is {args.step_db:g}; expected 0.5 to 20")
    settings, channel = calibration.load_radio(args.file)
    if args.readings:
        points = calibration.points_from_file(args.readings, args.attenuator_db)
    else:
        points = _at_the_meter(args, settings, channel)
    table = PowerTable(radio=settings.radio, frequency_hz=settings.frequency_hz, points=points)
    # Shown before it is saved, so that a full disk does not cost the readings.
    print(table.to_toml())
    for remark in calibration.remarks(table, channel, settings.digital_range_db):
        print(remark)
    kept = calibration.save(table, settings.calibration)
    print(f"Wrote {settings.calibration}" + (f"; the earlier one is {kept.name}" if kept else ""))
    return 0


def _at_the_meter(
    args: argparse.Namespace, settings: SoapyTransmitterSettings, channel: Channel
) -> list[Point]:
    print(
        f"This will TRANSMIT at {settings.frequency_hz + channel.offset_hz:,.0f} Hz, rising to "
        f"{channel.max_power_dbm:g} dBm, for at most {calibration.SIGNAL_S:g} s at a time.\n"
        f"Stop {channel.name}'s agent. Cable its radio to a power meter, through "
        f"{args.attenuator_db:g} dB of attenuation, with no antenna.\n"
        "Answer each question with the reading; with low if it is too weak; or with done."
    )
    try:
        agreed = input("Type yes to begin: ").strip().lower() == "yes"
    except EOFError:
        agreed = False
    if not agreed:
        raise InputError("nothing was sent, as the answer was not yes; see also --readings")
    with signals_interrupt():
        return calibration.points_from_meter(
            settings, channel, args.step_db, args.attenuator_db, input
        )
