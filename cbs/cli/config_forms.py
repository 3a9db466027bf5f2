"""A configuration is named as `FILE` or as `--config FILE`, whichever its command declares."""

import argparse
from collections.abc import Sequence
from pathlib import Path

_BARE = ("check", "doctor", "calibrate", "replay", "report", "export")
"""These declare it with no flag."""
_FLAGGED_ALONE = ("run", "agent", "emulate", "simulate", "status")
"""These declare `--config`, and take no word without a flag."""
_FLAGGED_WITH_WORDS = ("mute", "resume", "forget", "keys", "record")
"""These declare `--config`, and take other words too, such as an SU's name."""
_OTHER_WAYS = ("--state-dir", "--dir")


def as_declared(words: Sequence[str]) -> list[str]:
    """Return the words after a command's name, with each configuration in the declared form.

    >>> as_declared(["mute", "a.toml", "su1"]), as_declared(["check", "--json", "--config=a.toml"])
    (['su1', '--config=a.toml'], ['a.toml', '--json'])
    """
    command = words[0] if words else ""
    rest = [p for w in words[1:] for p in (w.split("=", 1) if w.startswith("--config=") else [w])]
    files = []
    while "--config" in rest[:-1] and not rest[(at := rest.index("--config")) + 1].startswith("--"):
        files.append(rest[at + 1])
        del rest[at : at + 2]
    if command in _BARE:
        return [*files, *rest]
    if command not in (*_FLAGGED_ALONE, *_FLAGGED_WITH_WORDS):
        return list(words[1:])
    if not files and not any(word.startswith(_OTHER_WAYS) for word in rest):
        # By its name alone: `cbs mute station.toml` must never be taken for a mute of one SU.
        files = [word for word in rest if word.lower().endswith(".toml") and word[0] != "-"][:1]
        if files:
            rest.remove(files[0])
    # The flag goes last, because only the actions of `cbs keys` know it.
    return [*rest, *(f"--config={file}" for file in files)]


def take_spare_word(args: argparse.Namespace, spare: Sequence[str]) -> bool:
    """Take the one word that a parser did not know for the file, where it can be nothing else."""
    if args.command not in _FLAGGED_ALONE or len(spare) != 1 or spare[0].startswith("-"):
        return False
    if args.config or getattr(args, "state_dir", None):
        return False
    args.config = Path(spare[0])
    return True


def follow_to_journal(args: argparse.Namespace, words: Sequence[str]) -> None:
    """Replace the station's file by its state directory, where a command wants a journal."""
    flagged = any(word.startswith("--config") for word in words)
    if "journal" in args and (flagged or args.journal.suffix.lower() == ".toml"):
        from cbs.cli.options import state_dir_in  # It is slow to import, and `--help` needs none.

        args.journal = state_dir_in(args.journal)
