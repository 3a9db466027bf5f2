"""One run of the station: it carries messages to and from the state machine, and keeps it ticking."""

import asyncio
import gc
import itertools
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import structlog

from cbs.config.loading import StationConfig
from cbs.control.keys import load_station_keys
from cbs.control.messages import Report
from cbs.control.server import ControlServer
from cbs.daemon import operator
from cbs.daemon.commands import OperatorCommands
from cbs.daemon.feed import Feed
from cbs.daemon.listener import Listener
from cbs.daemon.reload import Reloader
from cbs.daemon.start import build_machine
from cbs.daemon.state_dir import StateDir
from cbs.daemon.status_log import StatusLogger
from cbs.errors import missing_extra
from cbs.feedback.events import FeedbackBatch
from cbs.journal.writer import JournalWriter
from cbs.service import Notifier, Signals
from cbs.station.machine import Station
from cbs.station.records import Record, snapshot_of
from cbs.station.status import Status

if TYPE_CHECKING:
    from cbs.web.server import Dashboard

_TICK_S = 0.01
_STATUS_S = 0.25
_STATUSES_PER_SNAPSHOT = 4
_SWITCH_INTERVAL_S = 0.0002
"""By default a busy thread keeps the GIL for 5 ms, which is longer than a round of commands."""
_FAREWELL_S = 0.4
"""How long a stop waits for the agents to confirm silence."""

log = structlog.get_logger()


class Run:
    """Opens everything when it is made, on `stack`, so that whatever is wrong shows before READY."""

    def __init__(
        self, config: StationConfig, state: StateDir, notifier: Notifier, stack: ExitStack
    ) -> None:
        self._config = config
        self._state = state
        self._notifier = notifier
        self._status_logger = StatusLogger()
        self._crash: asyncio.Future[None]
        self._receiving = self._ended = False
        self._open_sockets(stack)
        self._source = config.source()
        self._machine = build_machine(config, state)
        # A full collection would walk all that the compiler left, for tens of milliseconds.
        gc.collect()
        gc.freeze()
        stack.callback(gc.unfreeze)
        self._listener = Listener(self._source, config.bounds.max_lag_s)
        stack.callback(self._listener.close)
        self._station = self._machine if isinstance(self._machine, Station) else None
        self.reloader = Reloader(config, self._machine, self._server, self._pump)
        self._journal = JournalWriter(state.journal_path, config.settings.journal.max_mb)
        stack.callback(self._journal.close)
        self._act()
        # Until this run's start is on the disk, a restart would trust the last run's clean stop.
        self._machine.journal_failing = not self._journal.flush(timeout_s=5)
        self._operator = stack.enter_context(operator.listen(state))

    def _open_sockets(self, stack: ExitStack) -> None:
        settings = self._config.settings
        self._server: ControlServer | None = None
        self._feed: Feed | None = None
        self._dashboard: Dashboard | None = None
        if not settings.observe_only:
            keys_dir = settings.control.keys_dir
            keys = load_station_keys(keys_dir) if keys_dir else None
            self._server = ControlServer(settings.control.bind, keys)
            stack.callback(self._server.close)
        if settings.feed.bind:
            self._feed = Feed(settings.feed.bind)
            stack.callback(self._feed.close)
        installed = find_spec("aiohttp") is not None
        if settings.web.enabled and not installed:
            raise missing_extra("web.enabled", "web")
        if installed and settings.web.enabled is not False:
            from cbs.web import server

            self._dashboard = server.Dashboard(settings.web.bind)
            stack.callback(self._dashboard.close)
            log.info("dashboard", url=self._dashboard.url)

    def run(self, signals: Signals) -> None:
        """Run until a stop, the end of a recording, a reload that needs a restart, or a crash."""
        sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH_INTERVAL_S))
        signals.polled = True
        try:
            asyncio.run(self._serve(signals))
        finally:
            signals.polled = False

    async def _serve(self, signals: Signals) -> None:
        loop = asyncio.get_running_loop()
        self._crash = loop.create_future()
        loop.set_exception_handler(lambda _, context: self._on_crash(context))
        if self._server:
            loop.add_reader(self._server.fileno(), self._receive)
        self._listener.start(self._hand_over(loop))
        desk = OperatorCommands(
            self._machine, self._state, self.status, self._pump, self.reloader.reload_keys
        )
        tasks = [
            asyncio.create_task(work)
            for work in (
                self._tick(signals),
                self._publish(),
                self.reloader.follow(signals),
                operator.serve(self._operator, desk.answer),
            )
        ]
        self._notifier.send("READY=1")
        log.info("ready", run=self._journal.run, link=self._config.link_name)
        try:
            done, _ = await asyncio.wait([*tasks, self._crash], return_when="FIRST_COMPLETED")
            for task in done:
                task.result()
            for task in tasks:
                task.cancel()
            await self._stop()
        finally:
            self._abort()
            self._listener.halt()

    def _on_crash(self, context: dict[str, Any]) -> None:
        self._abort()
        if not self._crash.done():
            self._crash.set_exception(context.get("exception") or RuntimeError(context["message"]))

    def _abort(self) -> None:
        """Silence the SUs without the learner or the machine's logic, which may be what broke."""
        self._ended = True
        if self._station and self._server:
            for command in self._station.fleet.abandon(time.monotonic()):
                self._server.send(command)

    async def _stop(self) -> None:
        self._machine.stopping = True
        self._machine.tick(time.monotonic())
        self._pump()
        if self.reloader.successor is None:
            self._notifier.send("STOPPING=1")
        deadline_s = time.monotonic() + _FAREWELL_S
        at_risk = None
        while self._station and at_risk != 0 and time.monotonic() < deadline_s:
            await asyncio.sleep(_TICK_S)
            self._machine.tick(time.monotonic())
            self._pump()
            at_risk = self._station.events_at_risk()
        self._act(with_confirmations=True)
        if self._station:
            self._station.checkpoint(routine=True)
        self._machine.records.append(
            Record("snapshot", time.monotonic(), snapshot_of(self.status()))
        )
        self._machine.records.append(Record("stop", time.monotonic(), {"at_risk": at_risk}))
        self._act()

    def _hand_over(self, loop: asyncio.AbstractEventLoop) -> Callable[[FeedbackBatch], None]:
        def deliver(hearing: FeedbackBatch) -> None:
            with suppress(RuntimeError):  # The loop has just closed.
                loop.call_soon_threadsafe(self._on_feedback, hearing)

        return deliver

    def _on_feedback(self, hearing: FeedbackBatch) -> None:
        self._listener.taken()
        if not self._ended:
            self._machine.on_feedback(hearing, time.monotonic())
            self._pump()

    def _receive(self) -> None:
        if self._ended or self._server is None:
            return
        more = self._server.receive(self._take_report, time.monotonic())
        if self._station and self._station.fleet.outbox:
            self._act()
            more = True
        if more and not self._receiving:
            self._receiving = True
            asyncio.get_running_loop().call_soon(self._receive_more)

    def _receive_more(self) -> None:
        self._receiving = False
        self._receive()

    def _take_report(self, report: Report) -> bool:
        assert self._station
        return self._station.on_report(report, time.monotonic())

    def _pump(self) -> None:
        """Act, and look for reports: ZeroMQ signals only edges, and sending can swallow one."""
        self._act()
        self._receive()

    def _act(self, with_confirmations: bool = False) -> None:
        """Send the machine's commands first, and then its records."""
        if self._ended:
            return
        now_s, records = time.monotonic(), self._machine.records
        if self._station and self._server:
            fleet = self._station.fleet
            for command in fleet.outbox:
                self._server.send(command)
            if fleet.confirmations and (fleet.outbox or with_confirmations):
                records.append(Record("confirmations", now_s, {"applied": fleet.confirmations}))
                fleet.confirmations = []
            if fleet.outbox:
                sent = [(command.su, command.seq, command.power_mw) for command in fleet.outbox]
                records.append(Record("commands", now_s, {"sent": sent}))
                fleet.outbox.clear()
        if not records:
            return
        self._machine.records = []
        if self._feed:
            self._feed.publish_records(records)
        if self._journal.append(records, now_s) and self._station:
            self._station.checkpoint()

    async def _tick(self, signals: Signals) -> None:
        while not (signals.stop or self.reloader.successor):
            finished = self._listener.finished
            await asyncio.sleep(_TICK_S)
            self._listener.check()
            now_s = time.monotonic()
            failing = self._journal.failing(now_s)
            if failing and not self._machine.journal_failing:
                log.error("the journal cannot be written", error=self._journal.error or "too slow")
            self._machine.journal_failing = failing
            self._machine.tick(now_s)
            self._act(with_confirmations=True)
            self._receive()
            self._notifier.feed_watchdog(now_s)
            if finished:
                log.info("the recording has ended")
                return

    def status(self) -> Status:
        """Return a whole snapshot."""
        status = self._machine.status()
        status.time_s = time.time()
        status.link = self._config.link_name
        status.method = self._config.settings.learner.method if self._station else None
        status.refused_messages = self._server.refused if self._server else 0
        status.radio = self._source.status()
        status.radio.driver = self._config.driver
        status.radio.frequency_hz = self._config.receiver.frequency_hz
        return status

    async def _publish(self) -> None:
        for count in itertools.count():
            await asyncio.sleep(_STATUS_S)
            status = self.status()
            if self._status_logger.take(status):
                self._notifier.send(f"STATUS={status.state}: {status.reason_text or 'all is well'}")
            if self._dashboard:
                self._dashboard.publish(status)
            if self._feed:
                self._feed.publish_status(status)
            if count % _STATUSES_PER_SNAPSHOT == 0:
                self._machine.records.append(
                    Record("snapshot", time.monotonic(), snapshot_of(status))
                )
