"""Standard output and error, kept from spoiling a command's work or its exit code."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast


class GuardedStream:
    """Drops what is written after its reader has left, as `head` does.

    So `cbs mute | head -1` still mutes, and still exits 1 if an SU may be transmitting.
    """

    def __init__(self, stream: TextIO) -> None:
        self.ends_command = False
        """If set, the write that finds the reader gone raises BrokenPipeError."""
        self._stream = stream
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            # A file's name, or a symbol, may not exist in the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            self._failed(error)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._failed(error)

    def _failed(self, error: OSError) -> None:
        if self.ends_command or not isinstance(error, BrokenPipeError):
            raise error
        self.discard()

    def discard(self) -> None:
        """Send all that is waiting, and all that follows, nowhere."""
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, self._stream.fileno())
        os.close(nowhere)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def guarded() -> Iterator[GuardedStream]:
    """Guard both streams, and yield standard output."""
    with ExitStack() as stack:
        # Python gives None for a stream that was closed before it started.
        output, errors = (
            GuardedStream(stream or stack.enter_context(open(os.devnull, "w")))  # noqa: PTH123
            for stream in (sys.stdout, sys.stderr)
        )
        stack.enter_context(redirect_stdout(cast(TextIO, output)))
        stack.enter_context(redirect_stderr(cast(TextIO, errors)))
        try:
            yield output
        finally:
            for stream in (output, errors):
                try:
                    stream.flush()
                except OSError:
                    # The interpreter's own last flush would fail too, and change the exit code.
                    stream.discard()
