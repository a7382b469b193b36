"""Prometheus metrics and the health endpoint, served from a thread so that they answer even when the service cannot.

The hot path only adds to plain integers, which are read when Prometheus asks. No label holds a stream's name.
"""

import socket
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from operator import attrgetter
from socketserver import ThreadingTCPServer
from typing import TYPE_CHECKING, Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from streamkf.errors import InputError
from streamkf.service.endpoints import cause
from streamkf.streams.limits import Reason

if TYPE_CHECKING:
    from streamkf.service.server import Service

# Every label value is there from the start, since Prometheus cannot see the first rise of a series that is new.
STATUSES = "ok", "partial", "missing", "outlier", "late"
EVENTS = "rejected_update", "noise_change", "reacquired", "clock_reset", "period_mismatch"
VERDICTS = "learning", "converged", "model does not fit"


class _Figures(Collector):
    def __init__(self, service: "Service") -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service = self._service
        table, outlet, checkpoints = service.table, service.outlet, service.checkpoints
        for name, help, field in (
            ("messages", "Messages read, refused ones too.", "messages"),
            ("disconnects", "Connections that ended, for whatever cause.", "connections.ended"),
            ("busy_seconds", "Time spent answering messages.", "busy"),
        ):
            values = {str(i): attrgetter(field)(inlet) for i, inlet in enumerate(service.inlets)}
            yield _labelled(CounterMetricFamily, name, help, "input", values)
        yield _labelled(CounterMetricFamily, "samples", "Samples answered.", "status", table.statuses, STATUSES)
        yield _labelled(CounterMetricFamily, "refused", "Messages refused.", "reason", table.refusals, get_args(Reason))
        yield _labelled(CounterMetricFamily, "events", "Events of the filters.", "kind", table.events, EVENTS)
        verdicts = Counter(stream.verdict for stream in list(table.live.values()))
        yield _labelled(GaugeMetricFamily, "streams", "Streams in memory.", "verdict", verdicts, VERDICTS)
        yield GaugeMetricFamily("streamkf_streams_limit", "limits.streams.", service.setup.config.limits.streams)
        yield GaugeMetricFamily("streamkf_healthy", "1 if /health answers 200.", service.problem() is None)
        yield GaugeMetricFamily("streamkf_output_blocked", "1 while PUSH holds the inputs up.", bool(outlet.backlog))
        yield CounterMetricFamily("streamkf_output_overflows", "Times that a reader's queue filled.", outlet.overflows)
        yield CounterMetricFamily("streamkf_denied_clients", "Handshakes with an unknown key.", service.allowed.denied)
        if checkpoints:
            prefix = "streamkf_checkpoint"
            yield CounterMetricFamily(f"{prefix}_failures", "Checkpoints that failed.", checkpoints.failures)
            yield GaugeMetricFamily(f"{prefix}_timestamp_seconds", "The last good one.", checkpoints.succeeded_at)
            yield GaugeMetricFamily(f"{prefix}_duration_seconds", "How long it took.", checkpoints.seconds)


def _labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    help: str,
    label: str,
    values: Mapping[str, float],
    known: Iterable[str] = (),
) -> Metric:
    family = kind(f"streamkf_{name}", help, labels=[label])
    for key, value in {**dict.fromkeys(known, 0), **values}.items():
        family.add_metric([key], value)
    return family


class _Handler(BaseHTTPRequestHandler):
    server: "MetricsServer"
    timeout = 5  # seconds for which a silent client may hold a thread

    def do_GET(self) -> None:
        path, content_type = self.path.partition("?")[0], "text/plain; charset=utf-8"
        if path in ("/metrics", "/"):
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            status, body = HTTPStatus.OK, encode(self.server.registry)
        elif path in ("/health", "/healthz"):
            problem = self.server.service.problem()
            status, body = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK, f"{problem or 'ok'}\n".encode()
        else:
            status, body = HTTPStatus.NOT_FOUND, b"try /metrics or /health\n"
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def handle(self) -> None:
        with suppress(OSError):  # a client that hangs up is no news
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the log."""


class MetricsServer(ThreadingTCPServer):
    """Takes its port when made, and answers from `start` on."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._started = False
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            reason = error.strerror if isinstance(error, socket.gaierror) else cause(error.errno)
            raise InputError(f"cannot bind {host}:{port}: {reason}") from None

    def start(self, service: "Service") -> str:
        """Start answering, and return the address of the metrics."""
        self.service, self.registry, self._started = service, CollectorRegistry(), True
        self.registry.register(_Figures(service))
        ProcessCollector(registry=self.registry)
        threading.Thread(target=self.serve_forever, args=(0.1,), name="streamkf-metrics", daemon=True).start()
        host, port = self.socket.getsockname()[:2]
        return f"http://{f'[{host}]' if ':' in host else host}:{port}/metrics"

    def server_close(self) -> None:
        if self._started:
            self.shutdown()
        super().server_close()
