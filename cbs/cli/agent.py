"""`cbs agent`: a secondary user's agent."""

import argparse
import time
from contextlib import closing
from pathlib import Path

from cbs.cli import options
from cbs.errors import InputError
from cbs.service import Notifier, Signals, set_up_logging

_POLL_S = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument("--config", type=Path, metavar="FILE", help="the agent's file (required)")
    parser.add_argument("--silence", action="store_true", help="only silence the radio, and exit")
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    """Run the agent until it is stopped."""
    if args.config is None:
        raise InputError("the agent's file is missing; expected it as in: cbs agent su1.toml")
    signals, notifier = Signals(), Notifier()
    set_up_logging(args.log_level, args.log_json)
    from cbs.agent.loop import Agent, log
    from cbs.agent.reopening import ReopeningTransmitter
    from cbs.config.loading import load_agent
    from cbs.config.review import agent_warnings

    config = load_agent(args.config, check_radio=not args.silence)
    settings = config.settings
    if args.silence:
        config.transmitter.silence(config.channel)
        return 0
    for warning in agent_warnings(config):
        log.warning("%s: %s", args.config, warning)
    transmitter = ReopeningTransmitter(config.transmitter, config.channel, settings.idle_file)
    with closing(transmitter):
        agent = Agent(
            settings.name,
            settings.max_power_dbm,
            connect=settings.control.connect,
            transmitter=transmitter,
            key_file=settings.control.key_file,
            station_key_file=settings.control.station_key_file,
            calibration=config.calibration,
        )
        agent.link_snr_db = settings.link_snr_db
        signals.polled = True
        with agent:
            notifier.send("READY=1")
            while agent.running and not signals.stop:
                notifier.feed_watchdog(agent.ticked_s)
                time.sleep(_POLL_S)
            notifier.send("STOPPING=1")
    return 0
