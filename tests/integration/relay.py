"""A TCP relay on loopback that can be cut, as a cable is: with no word to either end."""

import select
import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, target_port):
        self.cut = False
        self._target_port = target_port
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._peers = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while not self._closing.is_set():
            # While cut, data waits, and arrives late when the cable is back, as TCP's does.
            for end in select.select(
                [] if self.cut else [self._server, *self._peers], [], [], 0.01
            )[0]:
                if end is self._server:
                    self._accept()
                elif end in self._peers:
                    self._forward(end)

    def _accept(self):
        near, _ = self._server.accept()
        try:
            far = socket.create_connection(("127.0.0.1", self._target_port))
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers |= {near: far, far: near}

    def _forward(self, end):
        with suppress(OSError):
            if data := end.recv(65536):
                self._peers[end].sendall(data)
                return
        other = self._peers.pop(end)
        del self._peers[other]
        end.close()
        other.close()

    def close(self):
        self._closing.set()
        self._thread.join()
        for end in (self._server, *self._peers):
            end.close()
