"""The `cbs` command. Each module in COMMANDS has `add_arguments(parser)` and `run(args) -> int`."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from errno import EACCES, EEXIST, EISDIR, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, EROFS
from importlib import import_module

from cbs import __version__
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
# The commands that take a configuration, by how their parsers declare it.
_AFTER_FLAG = (
    "run",
    "agent",
    "emulate",
    "status",
    "mute",
    "resume",
    "forget",
    "keys",
    "record",
    "simulate",
)
_BARE = ("check", "doctor", "calibrate")
_NAMING_FLAGS = ("--config", "--state-dir", "--dir")

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
_BAD_PATH = (ENOENT, ENOTDIR, EISDIR, EEXIST, EACCES, EPERM, EROFS, ENAMETOOLONG, ELOOP)


def build_parser(command: str | None) -> argparse.ArgumentParser:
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
    command, rest = (words[0] if words else None), list(words[1:])
    if command in _BARE:
        rest = [p for w in rest for p in (w.split("=", 1) if w.startswith("--config=") else [w])]
        while "--config" in rest[:-1]:
            at = rest.index("--config")
            rest = [rest[at + 1], *rest[:at], *rest[at + 2 :]]
    elif command in _AFTER_FLAG and not any(w.startswith(_NAMING_FLAGS) for w in rest):
        # By its name alone: `cbs mute station.toml` must never be taken for a mute of one SU.
        files = (n for n, w in enumerate(rest) if w.lower().endswith(".toml") and w[0] != "-")
        if (number := next(files, None)) is not None:
            rest = [*rest[:number], *rest[number + 1 :], f"--config={rest[number]}"]
    return build_parser(command).parse_args([*words[:1], *rest])


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] in (["run"], ["agent"]):
        # A reload asked for before the file has been read needs nothing done, and must not kill.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Our matrices are small: idle BLAS threads would only spin, and take the decoder's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        args = parse(words)
        code: int = args.run(args)
        sys.stdout.flush()
    except (InputError, SettingError) as error:
        print(f"cbs {words[0]}: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (RadioError, PluginError, OSError) as error:
        if isinstance(error, OSError) and error.filename and error.errno in _BAD_PATH:
            problem = f"{error.filename}: {error.strerror}; expected a path that you may use"
            print(f"cbs {words[0]}: {problem}", file=sys.stderr)
            return EXIT_BAD_INPUT
        print(f"cbs {words[0]}: {error}", file=sys.stderr)
        return EXIT_FAILURE
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    return code
