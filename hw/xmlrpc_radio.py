"""A radio in a GNU Radio flowgraph, set through its XMLRPC Server block."""

import math
import re
import socket
import time
import xmlrpc.client
from urllib.parse import urlsplit
from xml.parsers.expat import ExpatError

from pydantic import Field, field_validator

from hw.driven_radio import DrivenRadio, DrivenRadioSettings
from hw.errors import RadioError, SettingError
from hw.transmitter import Channel

_MAX_REPLY_BYTES = 1 << 16


class XmlRpcSettings(DrivenRadioSettings):
    """A GNU Radio flowgraph, driven through its XMLRPC Server block."""

    url: str = Field(description="The XMLRPC Server block, such as `http://127.0.0.1:8080`.")
    variable: str = Field(
        pattern=r"^[A-Za-z][A-Za-z0-9_]{0,99}$",
        description="The ID of the Variable that takes the amplitude; with `dead_man`, it takes "
        "`[amplitude, seconds]`.",
    )
    full_scale_dbm: float = Field(
        ge=-200,
        le=100,
        description="The measured power on the air at an amplitude of 1. It is also the radio's "
        "maximum.",
    )

    @field_validator("url")
    @classmethod
    def _plain_http(cls, url: str) -> str:
        url = url.strip()
        host = r"(?:\w[\w-]{0,62}(?:\.[\w-]{1,63})*|\[[0-9a-f:.]+\])"
        found = re.fullmatch(rf"http://{host}:(\d{{1,5}})(/[!-~]*)?", url, re.I | re.A)
        if not (found and 0 < int(found[1]) < 65536 and urlsplit(url).hostname):
            raise ValueError("expected http://HOST:PORT")
        return url

    def calibration_id(self) -> str:
        return f"full scale {self.full_scale_dbm!r} dBm"

    def strongest_dbm(self, channel: Channel) -> float:
        return min(channel.max_power_dbm, self.full_scale_dbm)

    def open(self, channel: Channel) -> DrivenRadio:
        return DrivenRadio(self, channel, _Flowgraph(self).send)


class _Flowgraph:
    """Calls a setter. xmlrpc's client times each read, so a slow reply could hold it for ever."""

    def __init__(self, settings: XmlRpcSettings) -> None:
        self._settings = settings
        self._url = urlsplit(settings.url)
        try:
            # Once, since a look-up cannot be given a deadline.
            self._addresses = socket.getaddrinfo(
                self._url.hostname, self._url.port, type=socket.SOCK_STREAM
            )
        except OSError as error:
            raise RadioError(f"{settings.url}: the host is not known: {error.strerror}") from None

    def send(self, power_mw: float, valid_for_s: float) -> None:
        settings = self._settings
        amplitude = min(1.0, math.sqrt(power_mw / 10 ** (settings.full_scale_dbm / 10)))
        # One call, so that a power never goes out with another command's validity.
        value = [amplitude, float(valid_for_s)] if settings.dead_man else amplitude
        method = f"set_{settings.variable}"
        try:
            _check_reply(self._post(xmlrpc.client.dumps((value,), method).encode()))
        except TimeoutError:
            raise RadioError(f"{settings.url}: no reply in {settings.timeout_s:g} s") from None
        except OSError as error:
            raise RadioError(
                f"{settings.url}: {error.strerror}; is the flowgraph running?"
            ) from None
        except xmlrpc.client.Fault as fault:
            reason = " ".join(str(fault.faultString).split())[:200]
            if f'"{method}" is not supported' in reason:
                raise SettingError(
                    f"variable is {settings.variable!r}, but the flowgraph at {settings.url} has "
                    f"no {method}; expected the ID of one of its Variable blocks"
                ) from None
            form = "[amplitude, seconds], as dead_man is true" if settings.dead_man else "a number"
            raise RadioError(f"{settings.url}: {method} failed on {form}: {reason}") from None
        except (ValueError, TypeError, LookupError, ExpatError, xmlrpc.client.Error) as error:
            raise RadioError(f"{settings.url}: does not answer in XML-RPC: {error}") from None

    def _post(self, body: bytes) -> bytes:
        deadline_s = time.monotonic() + self._settings.timeout_s
        # In HTTP/1.0 the server ends its reply by closing, and sends no chunks.
        head = (
            f"POST {self._url.path or '/RPC2'} HTTP/1.0\r\nHost: {self._url.netloc}\r\n"
            f"Content-Type: text/xml\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        with self._connect(deadline_s) as connection:
            _limit(connection, deadline_s).sendall(head.encode() + body)
            reply = b""
            while more := _limit(connection, deadline_s).recv(_MAX_REPLY_BYTES):
                reply += more
                if len(reply) > _MAX_REPLY_BYTES:
                    raise ValueError(f"the reply is over {_MAX_REPLY_BYTES:,} bytes")
        return reply

    def _connect(self, deadline_s: float) -> socket.socket:
        """Try each address: `localhost` may mean ::1 first, while the block listens on IPv4."""
        errors = []
        for family, kind, protocol, _, address in self._addresses:
            connection = None
            try:
                connection = socket.socket(family, kind, protocol)
                _limit(connection, deadline_s).connect(address)
            except OSError as error:
                errors.append(error)
                if connection:
                    connection.close()
            else:
                return connection
        raise errors[-1]


def _limit(connection: socket.socket, deadline_s: float) -> socket.socket:
    if (left_s := deadline_s - time.monotonic()) <= 0:
        raise TimeoutError
    connection.settimeout(left_s)
    return connection


def _check_reply(reply: bytes) -> None:
    head, _, body = reply.partition(b"\r\n\r\n")
    status = head.partition(b"\r\n")[0]
    if status.split()[1:2] != [b"200"]:
        raise ValueError(f"the reply begins {status[:60]!r}")
    if len(xmlrpc.client.loads(body.decode())[0]) != 1:
        raise ValueError("the reply holds no result")
