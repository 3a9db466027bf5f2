"""One run of the station: it opens what the state machine needs, and keeps it ticking."""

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
from cbs.control.server import ControlServer
from cbs.daemon import operator
from cbs.daemon.commands import OperatorCommands
from cbs.daemon.dispatcher import Dispatcher
from cbs.daemon.feed import Feed
from cbs.daemon.listener import Listener
from cbs.daemon.reload import Reloader
from cbs.daemon.start import build_machine, first_records
from cbs.daemon.state_dir import StateDir
from cbs.daemon.status_log import StatusLogger
from cbs.errors import missing_extra
from cbs.feedback.events import FeedbackBatch
from cbs.journal.writer import JournalWriter
from cbs.service import Notifier, Signals
from cbs.station.reasons import Reason
from cbs.station.records import Kind, Record, snapshot_of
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


class _StoppedError(Exception):
    """Ends the task group, which has no other way to cancel its tasks."""


class Run:
    """Opens everything when it is made, on `stack`, so that whatever is wrong shows before READY."""

    def __init__(
        self, config: StationConfig, state: StateDir, notifier: Notifier, stack: ExitStack
    ) -> None:
        self._config = config
        self._state = state
        self._notifier = notifier
        self._crash: BaseException | None = None
        self._journal_failing = False
        self._open_sockets(stack)
        self._source = config.source()
        self._machine = build_machine(config, state)
        # A full collection would walk all that the compiler left, for tens of milliseconds.
        gc.collect()
        gc.freeze()
        stack.callback(gc.unfreeze)
        self._listener = Listener(self._source, config.bounds.max_lag_s)
        stack.callback(self._listener.close)
        self._journal = JournalWriter(state.journal_path, config.settings.journal.max_mb)
        stack.callback(self._journal.close)
        self._journal.append(first_records(config, self._machine), time.monotonic())
        # Until this run's start is on the disk, a restart would trust the last run's clean stop.
        # If this wait is in vain, the first tick finds the journal failing.
        self._journal.flush(timeout_s=5)
        self._dispatcher = Dispatcher(self._machine, self._server, self._journal, self._feed)
        self.reloader = Reloader(config, self._dispatcher, self._server)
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
        except ExceptionGroup as crashes:
            self.record_aside(
                "fault", {"part": "the station", "fault": repr(crashes.exceptions[0])}
            )
            raise crashes.exceptions[0] from crashes.exceptions[0].__cause__
        finally:
            signals.polled = False

    def record_aside(self, kind: Kind, data: dict[str, Any]) -> None:
        """Write a record while the event loop does not run."""
        self._journal.append([Record(kind, time.monotonic(), data)], time.monotonic())

    async def _serve(self, signals: Signals) -> None:
        loop, dispatcher = asyncio.get_running_loop(), self._dispatcher
        loop.set_exception_handler(self._on_callback_error)
        commands = OperatorCommands(dispatcher, self._state, self.status, self.reloader)
        try:
            self._tick()
            if self._server:
                loop.add_reader(self._server.fileno(), dispatcher.receive)
            self._listener.start(self._hand_over(loop))
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._publish())
                tasks.create_task(self.reloader.follow(signals))
                tasks.create_task(operator.serve(self._operator, commands.answer, tasks))
                self._notifier.send("READY=1")
                log.info("ready", run=self._journal.run, link=self._config.link_name)
                await self._keep_ticking(signals)
                await self._stop()
                raise _StoppedError
        except* _StoppedError:
            pass
        finally:
            dispatcher.abort()
            self._listener.halt()

    def _on_callback_error(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """Silence the SUs at once. The next tick raises the error, which ends the task group."""
        self._dispatcher.abort()
        self._crash = self._crash or context.get("exception") or RuntimeError(context["message"])

    def _hand_over(self, loop: asyncio.AbstractEventLoop) -> Callable[[FeedbackBatch], None]:
        def take(batch: FeedbackBatch) -> None:
            self._listener.taken()
            if self._feed and self._config.settings.observe_only:
                self._feed.publish_batch(batch)
            self._dispatcher.tell(self._machine.on_feedback, batch)

        def deliver(batch: FeedbackBatch) -> None:
            with suppress(RuntimeError):  # The loop has just closed.
                loop.call_soon_threadsafe(take, batch)

        return deliver

    def _tick(self) -> None:
        """Let time pass in the machine, and tell it whether the journal is failing."""
        if self._crash:
            raise self._crash
        self._listener.check()
        now_s, was_failing = time.monotonic(), self._journal_failing
        failing = self._journal_failing = self._journal.failing(now_s)
        # Each batch of feedback lets time pass too, so a busy PU leaves few ticks to be made.
        if failing != was_failing or now_s - self._dispatcher.told_s >= _TICK_S / 2:
            self._dispatcher.tell(self._machine.impose, Reason.JOURNAL, failing)
        if failing != was_failing:
            fault = (self._journal.error or "too slow") if failing else ""
            self._dispatcher.record("fault", {"part": "the journal", "fault": fault})
            if failing:
                log.error("the journal cannot be written", error=fault)

    async def _keep_ticking(self, signals: Signals) -> None:
        while not (signals.stop or self.reloader.successor):
            finished = self._listener.finished
            await asyncio.sleep(_TICK_S)
            self._tick()
            self._notifier.feed_watchdog(time.monotonic())
            if finished:
                log.info("the recording has ended")
                return

    async def _stop(self) -> None:
        machine, dispatcher = self._machine, self._dispatcher
        dispatcher.tell(machine.impose, Reason.STOPPING, True)
        if self.reloader.successor is None:
            self._notifier.send("STOPPING=1")
        deadline_s = time.monotonic() + _FAREWELL_S
        while machine.events_at_risk() != 0 and time.monotonic() < deadline_s:
            await asyncio.sleep(_TICK_S)
            self._tick()
        dispatcher.tell(machine.checkpoint, True)
        dispatcher.record("snapshot", snapshot_of(self.status()))
        dispatcher.record("stop", {"at_risk": machine.events_at_risk()})
        # Nothing may follow the stop record, or a restart would take this run for a crash.
        dispatcher.abort()

    def status(self) -> Status:
        """Return a whole snapshot."""
        config, status = self._config, self._machine.status()
        status.time_s = time.time()
        status.link = config.link_name
        status.method = None if config.settings.observe_only else config.settings.learner.method
        status.refused_messages = self._server.refused if self._server else 0
        status.radio = self._source.status()
        status.radio.driver, status.radio.frequency_hz = config.driver, config.receiver.frequency_hz
        return status

    async def _publish(self) -> None:
        logger = StatusLogger(self._dispatcher.record)
        for count in itertools.count():
            await asyncio.sleep(_STATUS_S)
            status = self.status()
            if logger.take(status):
                self._notifier.send(f"STATUS={status.state}: {status.reason_text or 'all is well'}")
            if self._dashboard:
                self._dashboard.publish(status)
            if self._feed:
                self._feed.publish_status(status)
            if count % _STATUSES_PER_SNAPSHOT == 0:
                self._dispatcher.record("snapshot", snapshot_of(status))
