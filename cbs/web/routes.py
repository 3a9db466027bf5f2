"""What each address answers. All of it is read-only."""

import ipaddress
import time
from importlib.resources import files
from urllib.parse import urlsplit

from aiohttp import web

from cbs.web import metrics
from cbs.web.live import Live

_JSON = "application/json"
_TEXT = "text/plain; charset=utf-8"
_ASSET_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "cbs",
}


def is_loopback(host: str) -> bool:
    """Does this name or address mean this machine, whatever any DNS server says?

    >>> [is_loopback(host) for host in ("localhost", "::1", "127.0.0.1.example.org")]
    [True, True, False]
    """
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


class Routes:
    """`own_host` is the name that a loopback server was bound by; None admits any Host header."""

    def __init__(self, live: Live, own_host: str | None) -> None:
        self._live = live
        self._own_host = own_host
        self._assets = {
            f"/static/{file.name}": (file.read_bytes(), content_type)
            for file in (files("cbs.web") / "static").iterdir()
            if (content_type := _ASSET_TYPES.get(file.name.rpartition(".")[2]))
        }
        self._assets["/"] = self._assets.pop("/static/index.html")

    def answer(self, request: web.BaseRequest) -> web.Response:
        """Return the response to a request."""
        if not self._admits(request.headers.get("Host")):
            return _response(b"This server answers only to localhost.\n", _TEXT, 403)
        if request.method not in ("GET", "HEAD"):
            refusal = _response(b"The dashboard is read-only.\n", _TEXT, 405)
            refusal.headers["Allow"] = "GET, HEAD"
            return refusal
        if asset := self._assets.get(request.path):
            return _response(*asset)
        live, now_s = self._live, time.monotonic()
        fresh = live.fresh(now_s)
        match request.path:
            case "/live":
                return _response(live.update(request.query.get("cursor", ""), now_s), _JSON)
            case "/metrics":
                text = fresh.metrics if fresh else metrics.exposition(None)
                return _response(text, metrics.CONTENT_TYPE)
            case "/status" if fresh:
                return _response(fresh.json, _JSON)
            case "/health" | "/status":
                healthy, body = live.health(now_s)
                return _response(body, _JSON, 200 if healthy else 503)
        return _response(b"Not found. Try /, /status, /metrics or /health.\n", _TEXT, 404)

    def _admits(self, header: str | None) -> bool:
        # A web page elsewhere can point its own name at 127.0.0.1, but then sends that name. Any
        # port will do, since a tunnel changes it; and no browser leaves the header out.
        if self._own_host is None or header is None:
            return True
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        return is_loopback(host) or host == self._own_host.lower()


def _response(body: bytes, content_type: str, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, headers=_HEADERS | {"Content-Type": content_type})
