"""The `cbs` command. Each module in COMMANDS has `add_arguments(parser)` and `run(args) -> int`."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from errno import EACCES, EEXIST, EISDIR, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, EROFS
from importlib import import_module

from cbs import __version__
from cbs.cli import config_forms, streams
from cbs.errors import InputError, PluginError
from hw.errors import RadioError, SettingError

COMMANDS = {
    "demo": "run an emulated primary user, a station and five agents",
    "init": "write configuration files for a station and its agents",
    "check": "validate configuration files",
    "run": "run the station",
    "agent": "run a secondary user's agent",
    "emulate": "run the emulated primary user and radio channel",
    "status": "show what a running station is doing, and why",
    "mute": "silence all secondary users, or one, until resumed",
    "resume": "lift a mute",
    "forget": "drop what was learned, and keep the budget",
    "keys": "create, list and revoke control-channel keys",
    "decode": "list the frames and feedback in a recording",
    "record": "record the receiver to SigMF, with decoded frames",
    "doctor": "test the radio, and name a remedy for each problem",
    "calibrate": "build a transmitter's power table from meter readings",
    "simulate": "compare learning methods in simulation",
    "replay": "reproduce a run's decisions from its journal",
    "report": "write an HTML report from a journal",
    "export": "write a journal as CSV or JSON lines",
}
_END_WITH_THEIR_READER = ("decode", "emulate", "export", "report")
"""These have nothing left to do once nobody reads their output, and neither has `--watch`."""

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
_BAD_PATH = (ENOENT, ENOTDIR, EISDIR, EEXIST, EACCES, EPERM, EROFS, ENAMETOOLONG, ELOOP)


def build_parser(command: str) -> argparse.ArgumentParser:
    """Return the parser, with the arguments of `command` alone: importing them all is slow."""
    parser = argparse.ArgumentParser(
        prog="cbs",
        description="A cognitive base station. New here? Try: cbs demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cbs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        if name == command:
            module = import_module(f"cbs.cli.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, in which a configuration is `FILE.toml` or `--config FILE` alike."""
    command = words[0] if words else ""
    parser = build_parser(command)
    args, unknown = parser.parse_known_args([*words[:1], *config_forms.as_declared(words)])
    if unknown and not config_forms.take_spare_word(args, unknown):
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    config_forms.follow_to_journal(args, words)
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] in (["run"], ["agent"]):
        # A reload asked for before the file has been read needs nothing done, and must not kill.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Our matrices are small: idle BLAS threads would only spin, and take the decoder's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with streams.guarded() as output:
        try:
            args = parse(words)
            output.ends_command = args.command in _END_WITH_THEIR_READER or "--watch" in words
            code: int = args.run(args)
            output.flush()
        except (InputError, SettingError, RadioError, PluginError, OSError) as error:
            if isinstance(error, BrokenPipeError) and output.ends_command:
                return 0
            code, problem = _explained(error)
            print(f"cbs {words[0]}: {problem}", file=sys.stderr)
        except KeyboardInterrupt:
            return EXIT_INTERRUPTED
    return code


def _explained(error: Exception) -> tuple[int, str]:
    """Return the exit code and the message for an error that is no fault of ours."""
    if isinstance(error, OSError) and error.filename and error.errno in _BAD_PATH:
        return (
            EXIT_BAD_INPUT,
            f"{error.filename}: {error.strerror}; expected a path that you may use",
        )
    bad_input = isinstance(error, InputError | SettingError)
    return EXIT_BAD_INPUT if bad_input else EXIT_FAILURE, str(error)
