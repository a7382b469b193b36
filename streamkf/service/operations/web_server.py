"""A small read-only HTTP server in threads of its own, for the metrics and for the page of `watch`."""

import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple

from streamkf.service.failures import failure
from streamkf.service.settings.endpoints import cause

CONNECTIONS = 32  # that are served at once. A further one takes the place of the oldest, so none can shut others out
TEXT = "text/plain; charset=utf-8"


class Response(NamedTuple):
    body: bytes
    content_type: str = TEXT
    status: HTTPStatus = HTTPStatus.OK


class _Handler(BaseHTTPRequestHandler):
    server: "WebServer"
    timeout = 5  # seconds for which a silent client may hold a thread

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        body, content_type, status = self.server.answer(path, query, self.headers)
        self.send_response(status)
        for name, value in {"Content-Type": content_type, "Content-Length": len(body), **self.server.headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def handle(self) -> None:
        with suppress(OSError):  # a client that hangs up is no news
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the log."""


class WebServer(ThreadingTCPServer, ABC):
    """Takes its port when made, and answers GET from `listen` on. `headers` go with every answer."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 4 * CONNECTIONS
    headers: Mapping[str, str] = {}

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._started, self._open, self._left = False, list[Any](), threading.Condition()
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            reason = error.strerror if isinstance(error, socket.gaierror) else cause(error.errno)
            raise failure(error.errno, f"cannot bind {host}:{port}: {reason}") from None

    @abstractmethod
    def answer(self, path: str, query: str, headers: Message) -> Response:
        """Answer one request, in any thread."""

    def listen(self) -> str:
        """Start answering, and return the address."""
        self._started = True
        threading.Thread(target=self.serve_forever, args=(0.1,), name="streamkf-http", daemon=True).start()
        host, port = self.socket.getsockname()[:2]
        return f"http://{f'[{host}]' if ':' in host else host}:{port}"

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._left:
            if len(self._open) >= CONNECTIONS:
                with suppress(OSError):
                    self._open[0].shutdown(socket.SHUT_RDWR)
                self._left.wait_for(lambda: len(self._open) < CONNECTIONS)
            self._open.append(request)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._left:
            if request in self._open:
                self._open.remove(request)
            self._left.notify()
        super().shutdown_request(request)

    def server_close(self) -> None:
        if self._started:
            self.shutdown()
        super().server_close()
