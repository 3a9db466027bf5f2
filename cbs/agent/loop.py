"""The Agent: the state machine, its socket and its clock."""

import logging
import math
import secrets
import threading
import time
from hashlib import sha256
from pathlib import Path
from typing import Self

from cbs.agent.demand import Demand
from cbs.agent.machine import HEARTBEAT_S, AgentMachine
from cbs.config.agent import AgentControl, Identity
from cbs.control.client import ControlClient
from cbs.control.messages import Command, ProtocolError, Report, parse_reply
from cbs.settings import validate
from hw.transmitter import Capabilities, Transmitter, nothing_to_send

_RECONNECT_S = 2.0
_REPEAT_WARNING_S = 30.0
_LOOK_AGAIN_S = 0.01
"""How often a radio is asked whether it is idle, and a waiting program reads its power."""

# The standard logger, since this runs inside users' programs, which choose where logs go.
log = logging.getLogger("cbs.agent")


class _Polled:
    """Stands in for a radio whose program reads `Agent.power_mw` for each burst."""

    capabilities = Capabilities()
    interruptions = 0

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        return power_mw

    def close(self) -> None:
        """There is nothing to release."""


class Agent:
    """A secondary user's agent, on a thread of its own inside a `with` block.

    Get a power from `wait_for_power` or `power_mw` before each burst, and set `idle` before a
    pause. Or pass a `transmitter` that the agent then drives and closes. `calibration` is any text
    that changes when a dBm comes to mean another power on the air; the station then forgets this
    SU's limit.
    """

    def __init__(
        self,
        name: str,
        max_power_dbm: float,
        *,
        connect: str = "tcp://127.0.0.1:5570",
        transmitter: Transmitter | None = None,
        key_file: str | Path | None = None,
        station_key_file: str | Path | None = None,
        calibration: str = "",
    ) -> None:
        self._identity = validate(Identity, {"name": name, "max_power_dbm": max_power_dbm})
        self._control = validate(
            AgentControl,
            {"connect": connect, "key_file": key_file, "station_key_file": station_key_file},
        )
        self._transmitter = _Polled() if transmitter is None else transmitter
        self._machine = AgentMachine(
            self._identity.name,
            self._identity.max_power_dbm,
            self._transmitter,
            lambda: secrets.token_hex(12),
            sha256(calibration.encode()).hexdigest()[:32] if calibration else "",
        )
        self._demand = Demand(polled=transmitter is None)
        self._granted = threading.Condition()
        """Guards `_demand`, and is notified of each new power."""
        self._client: ControlClient
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"agent {name}", daemon=True)
        self._error: BaseException | None = None
        self._warned_s: dict[str, float] = {}
        self._epoch: str | None = None
        self._unreachable_since_s: float | None = None
        self.ticked_s = time.monotonic()

    @property
    def power_mw(self) -> float:
        """The power allowed at this instant: 0 with no lease, whatever became of the thread."""
        with self._granted:
            now_s, (granted_mw, until_s) = time.monotonic(), self._machine.grant
            valid = now_s < until_s and not self._stopping.is_set()
            power_mw = self._demand.read(granted_mw if valid else 0.0, now_s)
            if self._demand.paused:
                self._wake()
        return power_mw

    @property
    def idle(self) -> bool:
        """Set it while there is nothing to send. The power is given up, and goes to other SUs."""
        return self._demand.said_idle

    @idle.setter
    def idle(self, idle: bool) -> None:
        with self._granted:
            if bool(idle) != self._demand.said_idle:
                self._demand.say(bool(idle), time.monotonic())
                self._wake()

    def wait_for_power(self, timeout_s: float | None = None) -> float:
        """Stop being idle, and return the next power; 0 after `timeout_s` or if the agent ends."""
        end_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        with self._granted:
            self.idle = False
            while not (power_mw := self.power_mw) and self.running and time.monotonic() < end_s:
                self._granted.wait(min(_LOOK_AGAIN_S, end_s - time.monotonic()))
        return power_mw

    @property
    def link_snr_db(self) -> float | None:
        """The SNR of this SU's own link at full power. Set it, and the station plans with it."""
        return self._machine.link_snr_db

    @link_snr_db.setter
    def link_snr_db(self, snr_db: float | None) -> None:
        checked = validate(Identity, {**self._identity.model_dump(), "link_snr_db": snr_db})
        self._machine.link_snr_db = checked.link_snr_db

    @property
    def running(self) -> bool:
        """False outside the `with` block, and after a crash, which leaving the block raises."""
        return self._thread.is_alive()

    def __enter__(self) -> Self:
        control = self._control
        self._client = ControlClient(control.connect, control.key_file, control.station_key_file)
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._wake()
        # A radio stuck in a call cannot hold up the exit; its power's validity runs out.
        self._thread.join(timeout=5)
        if self._error:
            raise self._error

    def _wake(self) -> None:
        if self.running:
            self._client.wake()

    def _run(self) -> None:
        try:
            try:
                while not self._stopping.is_set():
                    self._step()
            finally:
                self._leave()
        except BaseException as error:
            self._error = error
        finally:
            try:
                self._transmitter.close()
            finally:
                self._client.close()

    def _leave(self) -> None:
        farewell = self._machine.leave(time.monotonic())
        self._client.send(farewell)
        if farewell.power_mw != 0:
            log.error("%s leaves, and its radio may still be on: %s", farewell.su, farewell.fault)

    def _step(self) -> None:
        self.ticked_s = time.monotonic()
        self._follow_demand()
        self._send(self._machine.tick(time.monotonic()))
        longest_s = HEARTBEAT_S if nothing_to_send(self._transmitter) is None else _LOOK_AGAIN_S
        wait_s = min(longest_s, self._machine.next_deadline_s() - time.monotonic())
        commands = []
        for raw in self._client.receive(wait_s):
            try:
                reply = parse_reply(raw)
            except ProtocolError as error:
                self._warn(f"the station sent a {error}")
                continue
            if isinstance(reply, Command):
                commands.append(reply)
            else:
                self._warn(f"the station refuses this agent: {reply.reason!r}")
        # Newest first: the rest are then outdated, and a silence waits behind none of them.
        for command in reversed(commands):
            # A confirmation vouches for the time before it, so a pause must be reported first.
            self._follow_demand()
            self._send(self._machine.on_command(command, time.monotonic()))
        if commands and self._machine.grant[0] > 0:
            with self._granted:
                self._demand.on_grant(time.monotonic())
                self._granted.notify_all()

    def _follow_demand(self) -> None:
        """Tell the machine of each pause, even one that is already over."""
        if self._demand.paused:
            self._send(self._machine.set_idle(True, time.monotonic()))
            with self._granted:
                self._demand.paused = False
        with self._granted:
            idle = self._demand.idle(time.monotonic())
        idle = idle or bool(nothing_to_send(self._transmitter))
        self._send(self._machine.set_idle(idle, time.monotonic()))

    def _send(self, report: Report | None) -> None:
        if report is None:
            return
        now_s = time.monotonic()
        if self._client.send(report):
            self._unreachable_since_s = None
        elif self._unreachable_since_s is None:
            self._unreachable_since_s = now_s
        elif now_s - self._unreachable_since_s > _RECONNECT_S:
            self._warn(
                f"no station takes messages at {self._control.connect}; staying silent. Check that "
                "it runs, and that both ends have the right keys"
            )
            self._client.reconnect()
            self._unreachable_since_s = None
        if report.fault:
            self._warn(f"the radio has a fault: {report.fault}")
        if report.epoch != self._epoch:
            self._epoch = report.epoch
            log.info("%s joined the station at %s", report.su, self._control.connect)

    def _warn(self, message: str) -> None:
        now_s = time.monotonic()
        self._warned_s = {m: t for m, t in self._warned_s.items() if now_s - t < _REPEAT_WARNING_S}
        if message not in self._warned_s and len(self._warned_s) < 10:
            self._warned_s[message] = now_s
            log.warning("%s: %s", self._identity.name, message)
