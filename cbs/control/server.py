"""The station's end of the control channel: one ROUTER, with CURVE and limits on size and rate."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import structlog
import zmq
from zmq.auth.thread import ThreadAuthenticator

from cbs.control.address import bind, new_socket
from cbs.control.keys import StationKeys
from cbs.control.messages import (
    MAX_MESSAGE_BYTES,
    Command,
    ProtocolError,
    Refusal,
    Report,
    encode,
    parse_report,
)

MAX_MESSAGES_PER_S = 2000
"""From one sender. An agent sends one a probe, and ten a second besides."""
_ZAP_DOMAIN = "cbs"
_MOST_AT_ONCE = 256
_MOST_WARNINGS_PER_S = 3
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)

log = structlog.get_logger()


class ControlServer:
    """Takes reports and sends commands, and never blocks. Use it from one thread."""

    def __init__(self, address: str, keys: StationKeys | None) -> None:
        self.refused = 0
        """Messages and connections turned away so far."""
        self.secret = keys.secret if keys else None
        self.allowed = keys.allowed if keys else None
        """The SU of each public key; None without CURVE. Checked anew for every message."""
        self._routes: dict[str, bytes] = {}
        self._second = 0
        self._received: Counter[bytes | str] = Counter()
        self._told: set[bytes] = set()
        self._warnings = 0
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._authenticator: ThreadAuthenticator | None = None
        self._socket = new_socket(self._context, zmq.ROUTER, address)
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES
        self._socket.rcvhwm = self._socket.sndhwm = 64
        self._socket.heartbeat_ivl, self._socket.heartbeat_timeout = 1000, 5000
        self._socket.handshake_ivl = 5000
        try:
            if keys:
                self._require_keys(keys)
            bind(self._socket, address, "control.bind")
        except BaseException:
            self.close()
            raise

    def _require_keys(self, keys: StationKeys) -> None:
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(_ZAP_DOMAIN, self)
        self._socket.curve_server = True
        self._socket.curve_secretkey = keys.secret
        # Without these, CURVE admits any key once the authenticator is gone.
        self._socket.zap_domain = _ZAP_DOMAIN.encode()
        self._socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)

    def callback(self, domain: str, key: bytes) -> bool:
        """Tell the authenticator, on its thread, whether a connecting key is allowed."""
        if key.decode() in (self.allowed or {}):
            return True
        self._count(f"the key {key.decode()} is not on the allow-list; see `cbs keys list`")
        return False

    def fileno(self) -> int:
        """Becomes readable when `receive` may have work. Sending can use up that signal."""
        return int(self._socket.getsockopt(zmq.FD))

    def receive(self, take: Callable[[Report], bool], now_s: float) -> bool:
        """Pass waiting reports to `take`, which says if one is news, or raises ProtocolError.

        Returns True if it stopped early, so that a flood cannot hold up the caller.
        """
        if int(now_s) != self._second:
            self._second, self._warnings = int(now_s), 0
            self._received.clear()
            self._told.clear()
        for _ in range(_MOST_AT_ONCE):
            try:
                route = self._socket.recv(_DONTWAIT)
            except zmq.Again:
                return False
            frame = self._socket.recv(_DONTWAIT, copy=False)
            try:
                report = self._admit(route, frame)
                if take(report):
                    self._routes[report.su] = route
            except ProtocolError as error:
                self._refuse(route, str(error))
        return True

    def _admit(self, route: bytes, frame: zmq.Frame) -> Report:
        if frame.more:
            while self._socket.recv(_DONTWAIT, copy=False).more:
                pass
            raise ProtocolError("malformed message: it has several frames; expected one")
        key = None if self.allowed is None else str(frame.get("User-Id"))
        self._received[key or route] += 1
        if self._received[key or route] > MAX_MESSAGES_PER_S:
            raise ProtocolError(f"more than {MAX_MESSAGES_PER_S} messages a second")
        report = parse_report(frame.bytes)
        if self.allowed is not None and (owner := self.allowed.get(key or "")) != report.su:
            raise ProtocolError(
                f"this key belongs to {owner}, not to {report.su}"
                if owner
                else "this key is revoked"
            )
        return report

    def _count(self, reason: str) -> None:
        self.refused += 1
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS_PER_S:
            log.warning("control message refused", reason=reason, refused=self.refused)

    def _refuse(self, route: bytes, reason: str) -> None:
        if route in self._told:
            self.refused += 1
            return
        self._told.add(route)
        self._count(reason)
        self._send(route, encode(Refusal(version=1, type="refusal", reason=reason[:500])))

    def send(self, command: Command) -> None:
        """Send a command to where its SU last reported from. If it is lost, it is sent again."""
        if route := self._routes.get(command.su):
            self._send(route, encode(command))

    def _send(self, route: bytes, payload: bytes) -> None:
        with suppress(zmq.Again):
            self._socket.send(route, _DONTWAIT | _MORE)
            self._socket.send(payload, _DONTWAIT)

    def close(self) -> None:
        """Close, after a moment for the last commands to leave."""
        self._socket.close(linger=100)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()
