"""What a browser can ask for: the page's files, the list of streams, and one stream."""

import ipaddress
import re
from email.message import Message
from http import HTTPStatus
from importlib.resources import files
from urllib.parse import parse_qsl

import msgspec

from streamkf.cli._web.history import History
from streamkf.service.operations.web_server import Response, WebServer

FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
}
LONGEST_FIND = 500  # characters
_LOCAL_HOST = re.compile(r"((.+\.)?localhost|[\d.]+|\[[\da-f:.]+\])(:\d+)?", re.IGNORECASE)


class PageServer(WebServer):
    """On loopback it answers only to an address or to `localhost`, or any site could point its own name here."""

    headers = {  # noqa: RUF012
        "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }

    def __init__(self, host: str, port: int, history: History, endpoint: str) -> None:
        super().__init__(host, port)
        self._history, self._endpoint = history, endpoint
        self.local = ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback
        self._names = {host.lower(), f"{host.lower()}:{self.socket.getsockname()[1]}"}

    def answer(self, path: str, query: str, headers: Message) -> Response:
        host, asked = headers.get("Host", "localhost"), dict(parse_qsl(query))
        if self.local and not (_LOCAL_HOST.fullmatch(host) or host.lower() in self._names):
            return Response(b"open this page as localhost, or by its address\n", status=HTTPStatus.FORBIDDEN)
        if path in FILES:
            name, kind = FILES[path]
            return Response(files("streamkf.cli._web").joinpath(name).read_bytes(), f"{kind}; charset=utf-8")
        if path == "/streams":
            listing = self._history.listing(asked.get("find", "")[:LONGEST_FIND], "troubled" in asked)
            return _json(listing | {"endpoint": self._endpoint})
        if path == "/stream":
            return _json(self._history.detail(asked.get("name", "")))
        return Response(b"the page is at /\n", status=HTTPStatus.NOT_FOUND)


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), "application/json")
