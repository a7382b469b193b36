"""Prometheus metrics and the health endpoint, served from a thread so that they answer even when the service cannot.

The hot path only adds to plain integers, which are read when Prometheus asks. No label holds a stream's name.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from email.message import Message
from http import HTTPStatus
from operator import attrgetter
from typing import Protocol, get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from streamkf.results import Event
from streamkf.service.interfaces import Carrier, Inlet, Outlet
from streamkf.service.operations.requests import Requests
from streamkf.service.operations.web_server import Response, WebServer
from streamkf.service.settings.config import Setup
from streamkf.service.sockets.allow_list import AllowList
from streamkf.service.state.checkpoints import Checkpoints
from streamkf.streams.limits import Reason
from streamkf.streams.table import Table

# Every label value is there from the start, since Prometheus cannot see the first rise of a series that is new.
STATUSES = "ok", "partial", "missing", "outlier", "late"
EVENTS = *get_args(Event.__annotations__["kind"]), "silent", "returned"
VERDICTS = "learning", "converged", "model does not fit"


class Observed(Protocol):
    """The parts of a service that the figures are read from."""

    setup: Setup
    table: Table
    inlets: list[Inlet]
    outlet: Outlet
    ports: list[Carrier]
    requests: Requests | None
    checkpoints: Checkpoints | None
    allowed: AllowList
    reloads: Counter[str]

    def problem(self) -> str | None: ...


class _Figures(Collector):
    def __init__(self, service: Observed) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        yield from self._sockets()
        service = self._service
        table, checkpoints = service.table, service.checkpoints
        yield _labelled(CounterMetricFamily, "samples", "Samples answered.", "status", table.statuses, STATUSES)
        yield _labelled(CounterMetricFamily, "refused", "Messages refused.", "reason", table.refusals, get_args(Reason))
        yield _labelled(CounterMetricFamily, "events", "Events of the streams.", "kind", table.events, EVENTS)
        verdicts = Counter(stream.verdict for stream in list(table.live.values()))
        yield _labelled(GaugeMetricFamily, "streams", "Streams in memory.", "verdict", verdicts, VERDICTS)
        yield GaugeMetricFamily("streamkf_streams_limit", "limits.streams.", service.setup.config.limits.streams)
        yield GaugeMetricFamily("streamkf_silent_streams", "Streams whose samples stopped.", len(table.silence.silent))
        yield GaugeMetricFamily("streamkf_healthy", "1 if /health answers 200.", service.problem() is None)
        yield CounterMetricFamily("streamkf_denied_clients", "Tries with an unknown key.", service.allowed.denied)
        yield _labelled(CounterMetricFamily, "reloads", "Reloads.", "outcome", service.reloads, ("done", "failed"))
        if service.requests:
            outcomes = service.requests.outcomes
            yield _labelled(CounterMetricFamily, "requests", "Requests.", "outcome", outcomes, ("answered", "refused"))
        if checkpoints:
            prefix = "streamkf_checkpoint"
            yield CounterMetricFamily(f"{prefix}_failures", "Checkpoints that failed.", checkpoints.failures)
            yield GaugeMetricFamily(f"{prefix}_timestamp_seconds", "The last good one.", checkpoints.succeeded_at)
            yield GaugeMetricFamily(f"{prefix}_duration_seconds", "How long it took.", checkpoints.seconds)

    def _sockets(self) -> Iterator[Metric]:
        service, outlet = self._service, self._service.outlet
        for name, help, field in (
            ("messages", "Messages read, refused ones too.", "messages"),
            ("passed_over", "Messages with none of the input's fields.", "passed_over"),
            ("disconnects", "Connections that ended, for whatever cause.", "port.disconnects"),
            ("busy_seconds", "Time spent answering messages.", "busy"),
            ("input_overflows", "Times that a broker had to wait, or a sender lost replies.", "port.overflows"),
        ):
            values = {str(i): attrgetter(field)(inlet) for i, inlet in enumerate(service.inlets)}
            yield _labelled(CounterMetricFamily, name, help, "input", values)
        connected = {port.name: port.connected for port in service.ports}
        yield _labelled(GaugeMetricFamily, "connections", "Open connections.", "socket", connected)
        yield GaugeMetricFamily("streamkf_output_blocked", "1 while the output holds the inputs up.", outlet.blocked)
        for name, help, value in (
            ("overflows", "Times that a reader's queue filled.", outlet.port.overflows),
            ("disconnects", "Connections of the output that ended.", outlet.port.disconnects),
            ("dropped", "Messages that the broker would not take.", outlet.dropped),
        ):
            yield CounterMetricFamily(f"streamkf_output_{name}", help, value)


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


class MetricsServer(WebServer):
    """Takes its port when made, and answers from `start` on."""

    def start(self, service: Observed) -> str:
        """Start answering, and return the address of the metrics."""
        self.service, self.registry = service, CollectorRegistry()
        self.registry.register(_Figures(service))
        ProcessCollector(registry=self.registry)
        return f"{self.listen()}/metrics"

    def answer(self, path: str, query: str, headers: Message) -> Response:
        if path in ("/metrics", "/"):
            encode, content_type = choose_encoder(headers.get("Accept", ""))
            return Response(encode(self.registry), content_type)
        if path not in ("/health", "/healthz"):
            return Response(b"try /metrics or /health\n", status=HTTPStatus.NOT_FOUND)
        if problem := self.service.problem():
            return Response(f"{problem}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)
        return Response(b"ok\n")
