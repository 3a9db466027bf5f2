"""`cbs doctor`: test the radio, and name a remedy for each problem."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from cbs.bringup import advice, diagnosis, discovery, latency, pulses
from cbs.bringup.finding import Finding
from cbs.bringup.stopping import signals_interrupt
from cbs.config.kinds import kind_of
from cbs.config.loading import StationConfig, load_agent, load_station
from cbs.errors import InputError
from cbs.files import read_toml

MOST_SECONDS = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        type=Path,
        help="the station's file or an agent's; with none, list SoapySDR's drivers and devices",
    )
    parser.add_argument(
        "--seconds",
        type=float,
        default=5.0,
        metavar="S",
        help=f"how long to listen, up to {MOST_SECONDS} (default: %(default)g)",
    )
    parser.add_argument(
        "--pulse",
        type=Path,
        metavar="AGENT_FILE",
        help=f"TRANSMIT {pulses.PULSES} pulses of {pulses.PULSE_S} s from this agent's radio, "
        "outside the budget, to measure the latency",
    )
    parser.add_argument(
        "--pulse-dbm",
        type=float,
        metavar="DBM",
        help=f"their power (default: {latency.BELOW_MAXIMUM_DB:g} dB below the agent's maximum)",
    )


def run(args: argparse.Namespace) -> int:
    _check(args)
    of_agent = args.file and not args.pulse and kind_of(read_toml(args.file)) == "an agent"
    station = load_station(args.file, True) if args.file and not of_agent else None
    problems = 0
    timing: dict[str, float] = {}
    with signals_interrupt():
        for finding in _findings(args, station):
            print(finding, flush=True)
            problems += bool(finding.remedy)
            timing |= finding.timing
    if timing:
        print(f"\n# The station's file needs at least:\n{advice.lines_to_paste(timing, station)}")
    print(f"Problems: {problems}")
    return 1 if problems else 0


def _check(args: argparse.Namespace) -> None:
    if not 0 < args.seconds <= MOST_SECONDS:
        raise InputError(f"--seconds is {args.seconds:g}; expected above 0, to {MOST_SECONDS}")
    if args.pulse_dbm is not None and not args.pulse:
        raise InputError("--pulse-dbm needs --pulse, with the file of the agent to be pulsed")
    if args.pulse and not args.file:
        raise InputError("--pulse needs the station's file too: cbs doctor FILE --pulse AGENT_FILE")


def _findings(args: argparse.Namespace, station: StationConfig | None) -> Iterator[Finding]:
    if not args.file:
        yield from discovery.discover()
    elif station is None:
        yield from diagnosis.examine_transmitter(load_agent(args.file))
    elif not args.pulse:
        yield from diagnosis.examine_receiver(station, args.seconds)
    else:
        agent = load_agent(args.pulse)
        power_dbm = latency.pulse_power_dbm(agent, args.pulse_dbm)
        if not station.radio.live:
            raise InputError(f"{args.file}: the receiver is a recording; --pulse needs a live one")
        yield from diagnosis.examine_receiver(station, args.seconds)
        yield from latency.measure(station, agent, power_dbm)
