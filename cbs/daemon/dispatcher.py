"""Gives the state machine its inputs, and carries its outputs to the agents, journal and feed."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from cbs.control.messages import Report
from cbs.control.server import ControlServer
from cbs.daemon.feed import Feed
from cbs.errors import InputError, InvariantError
from cbs.journal.writer import JournalWriter
from cbs.station.interface import Machine
from cbs.station.outputs import Outputs
from cbs.station.records import Kind, Record


class Dispatcher:
    """For the event loop's thread. An observing station has no `server`."""

    def __init__(
        self,
        machine: Machine,
        server: ControlServer | None,
        journal: JournalWriter,
        feed: Feed | None,
    ) -> None:
        self.machine = machine
        self.told_s = -math.inf
        """When `tell` last let time pass in the machine."""
        self._server, self._journal, self._feed = server, journal, feed
        self._waiting = Outputs()
        self._receiving = self._ended = False

    def tell(self, give: Callable[..., Outputs], *arguments: object) -> None:
        """Call one of the machine's inputs, with the time as its last argument, and act on it."""
        if self._ended:
            return
        try:
            self.told_s = time.monotonic()
            self._waiting.extend(give(*arguments, self.told_s))
        except InputError as error:
            # What a user gave has been checked by now, and the machine may be half changed.
            raise InvariantError(f"the station gave its learner bad input: {error}") from error
        self._act()

    def record(self, kind: Kind, data: Mapping[str, Any]) -> None:
        """Write one of the daemon's own records."""
        if self._ended:
            return
        self._note_confirmations()
        self._waiting.records.append(Record(kind, time.monotonic(), data))
        self._act()

    def receive(self) -> None:
        """Take the agents' reports that have come."""
        self._receiving = False
        if self._ended or self._server is None:
            return
        if self._server.receive(self._take_report, time.monotonic()):
            self._receive_soon()
        self._act()

    def _receive_soon(self) -> None:
        if self._server and not self._receiving:
            self._receiving = True
            asyncio.get_running_loop().call_soon(self.receive)

    def _take_report(self, report: Report) -> bool:
        # The commands wait until the server has noted where this report came from.
        outputs = self.machine.on_report(report, time.monotonic())
        if outputs is not None:
            self._waiting.extend(outputs)
        return outputs is not None

    def abort(self) -> None:
        """Silence the SUs, and take no further input."""
        self._ended = True
        if self._server:
            for command in self.machine.abandon():
                self._server.send(command)

    def _note_confirmations(self) -> None:
        waiting = self._waiting
        if waiting.confirmations:
            data = {"applied": waiting.confirmations}
            waiting.records.append(Record("confirmations", time.monotonic(), data))
            waiting.confirmations = []

    def _act(self) -> None:
        waiting, now_s = self._waiting, time.monotonic()
        if self._server and waiting.commands:
            for command in waiting.commands:
                self._server.send(command)
            # ZeroMQ signals only edges, and sending can swallow one.
            self._receive_soon()
            # A round's confirmations share one record, written with the next round's commands.
            self._note_confirmations()
            sent = [(command.su, command.seq, command.power_mw) for command in waiting.commands]
            waiting.records.append(Record("commands", now_s, {"sent": sent}))
            waiting.commands = []
        if records := waiting.records:
            waiting.records = []
            if self._feed:
                self._feed.publish_records(records)
            if self._journal.append(records, now_s):
                # Records were dropped, so a restart cannot follow on from those before them.
                self.tell(self.machine.checkpoint, False)
