"""The `pcap` driver: feedback from a monitor-mode card's packets."""

import time
from collections import Counter
from pathlib import Path
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from cbs.errors import InputError
from cbs.feedback.events import FeedbackBatch
from cbs.feedback.kept_pipe import KeptPipe
from cbs.feedback.pcap.inputs import FileInput, Input, is_plain_file
from cbs.feedback.pcap.libpcap import InterfaceInput, library
from cbs.feedback.pcap.timing import TimedDecoder
from cbs.feedback.source import FeedbackSource, RadioStatus, SourceSettings
from cbs.links.base import LinkSettings
from cbs.links.wifi.packets import TAKE_PACKETS
from cbs.links.wifi.settings import WifiSettings
from hw.errors import SettingError

_REOPEN_S = 1.0
_CLOCK_ERROR_S = 200e-6
_GATHER_S = 0.001
"""A live capture is read no more often, as a read costs more than a packet does."""
_kept = KeptPipe[Input]()


def _clocks_s() -> tuple[float, float]:
    """Return the station's clock and the wall clock, read with no pause between them."""
    while True:
        now_s, wall_s = time.monotonic(), time.time()
        if time.monotonic() - now_s < _CLOCK_ERROR_S:
            return now_s, wall_s


class PcapSettings(SourceSettings):
    """Wi-Fi frames from a card in monitor mode. Give either `path` or `interface`."""

    only_link: ClassVar[str] = "wifi"

    path: Literal["-"] | Path | None = Field(
        None,
        union_mode="left_to_right",
        description='A FIFO, or `"-"` for standard input; with `observe_only`, also a plain file.',
    )
    interface: str | None = Field(
        None,
        pattern=r"^[^\s/\x00]{1,15}$",
        description="A monitor-mode interface, such as mon0, read with libpcap. The station needs "
        "`CAP_NET_RAW`.",
    )

    @model_validator(mode="after")
    def _one_input(self) -> Self:
        if (self.path is None) == (self.interface is None):
            raise ValueError("expected either path or interface, and not both")
        return self

    @property
    def live(self) -> bool:
        # A FIFO may be made after the station has started.
        return not (isinstance(self.path, Path) and is_plain_file(self.path))

    def check(self) -> None:
        if isinstance(self.path, Path) and self.path.is_dir():
            raise SettingError(f"path is the folder {self.path}; expected a FIFO or a capture")
        if self.interface:
            try:
                library()
            except InputError as error:
                raise SettingError(f"interface {error}") from None

    def source(self, link: LinkSettings, latency_s: float, max_lag_s: float) -> FeedbackSource:
        assert isinstance(link, WifiSettings)
        return PcapSource(self, link, latency_s, max_lag_s)


class PcapSource:
    """A live input that fails or ends is opened again, and meanwhile nothing is heard."""

    def __init__(
        self, settings: PcapSettings, link: WifiSettings, latency_s: float, max_lag_s: float
    ) -> None:
        self._settings, self._live = settings, settings.live
        piped = settings.path == "-"
        self._name = "standard input" if piped else settings.path or settings.interface
        self._times_s = (latency_s, max_lag_s)
        self._scope = link.scope(live=True)
        self._decoder = TimedDecoder(self._scope, *self._times_s)
        TAKE_PACKETS.compile()
        self._input: Input | None = None
        self._status = RadioStatus()
        self._dropped = 0
        self._due_s = 0.0
        """When to read the input again, or to open it."""

    def open(self) -> None:
        try:
            self._input = self._open()
        except InputError as error:
            if not self._live:
                raise InputError(f"{self._name}: {error}") from None
            self._fail(str(error), _REOPEN_S)

    def _open(self) -> Input:
        path = self._settings.path
        if pipe := _kept.take(path):
            return pipe
        if self._settings.interface:
            return InterfaceInput(self._settings.interface)
        if not isinstance(path, Path):
            return FileInput(None)
        if self._live and not path.is_fifo():
            raise InputError("is no FIFO; make one with mkfifo, before its writer starts")
        return FileInput(path)

    def read(self, timeout_s: float) -> FeedbackBatch | None:
        if not self._live:
            return self._read_recording(timeout_s)
        if (wait_s := self._due_s - time.monotonic()) > 0:
            time.sleep(min(wait_s, timeout_s))
        try:
            if self._input is None:
                if time.monotonic() < self._due_s:
                    return None
                self._input = self._open()
                self._status.reopens += 1
            before = _clocks_s()
            # Short waits let the station hear often enough that a quiet channel is still heard.
            packets = self._input.read(min(timeout_s, self._times_s[1] / 5))
        except EOFError:
            return self._fail("has ended; its writer has stopped", 0.0)
        except InputError as error:
            return self._fail(str(error), _REOPEN_S)
        self._due_s = time.monotonic() + _GATHER_S * bool(packets)
        if packets:
            self._status.fault = ""
        # This thread may have stalled since it found nothing, so that speaks only for before.
        batch = self._decoder.decode(packets, *(_clocks_s() if packets else before))
        if self._input.dropped == self._dropped:
            return batch
        self._dropped = self._input.dropped
        self._status.overflows += 1
        return FeedbackBatch((batch.events if batch else []) + self._restart().events, None)

    def _read_recording(self, timeout_s: float) -> FeedbackBatch | None:
        if self._input is None:
            raise EOFError
        try:
            packets = self._input.read(timeout_s)
        except EOFError:
            self.close()
            return self._decoder.flush(*_clocks_s())
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from None
        batch = self._decoder.decode(packets, *_clocks_s()) if packets else None
        return batch and FeedbackBatch(batch.events, None)

    def _fail(self, fault: str, wait_s: float) -> FeedbackBatch | None:
        failed, self._input = self._input, None
        if failed:
            failed.close()
        self._status.fault, self._dropped = fault, 0
        # Standard input cannot begin again.
        self._due_s = float("inf") if self._settings.path == "-" else time.monotonic() + wait_s
        return self._restart() if failed else None

    def _restart(self) -> FeedbackBatch:
        """Note a gap, across which no frame may be taken for the reply to another."""
        batch = self._decoder.flush(*_clocks_s())
        self._status.not_understood = self.status().not_understood
        self._status.gaps += 1
        self._decoder = TimedDecoder(self._scope, *self._times_s)
        return batch

    def status(self) -> RadioStatus:
        status, decoder = self._status.model_copy(), self._decoder
        latest = decoder.packets.report.not_understood()
        status.not_understood = dict(latest + Counter(status.not_understood))
        if self._live and (fault := status.fault or decoder.fault):
            status.fault = f"{self._name}: {fault}"
        return status

    def close(self) -> None:
        opened, self._input = self._input, None
        if opened and self._live and self._settings.path:
            _kept.keep(self._settings.path, opened)
        elif opened:
            opened.close()
