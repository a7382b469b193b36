"""`streamkf watch`."""

import math
import signal
import sys
from contextlib import suppress
from typing import Any

import click

from streamkf.cli._route import route_options, say

KINDS = "estimate", "gain", "event"


@click.command("watch")
@click.argument("endpoint")
@click.option("--stream", "streams", multiple=True, metavar="NAME", help="Only this stream. May be repeated.")
@click.option(
    "--show",
    multiple=True,
    type=click.Choice([*KINDS, "all"]),
    help="The messages to write as JSON lines. May be repeated. By default, estimates.",
)
@click.option("--json", "as_json", is_flag=True, help="JSON lines even on a terminal.")
@click.option("--count", type=click.IntRange(min=1), metavar="N", help="Stop after N lines, or N estimates in a table.")
@click.option(
    "--timeout", type=click.FloatRange(0, 1e6, min_open=True), metavar="SECONDS", help="Stop after a silence this long."
)
@route_options("sub", "pull")
def command(
    endpoint: str,
    streams: tuple[str, ...],
    show: tuple[str, ...],
    as_json: bool,
    count: int | None,
    timeout: float | None,
    **route: Any,
) -> None:
    """Show what a service publishes.

    ENDPOINT is its output, such as tcp://127.0.0.1:5556. A terminal gets a live table. A pipe or a file gets one
    JSON line for each estimate.
    """
    import zmq

    from streamkf.cli._watching import Lines, listen, subscriptions
    from streamkf.service.clients.dialling import Route, dial
    from streamkf.service.settings.endpoints import receive_queue
    from streamkf.streams.limits import Limits

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    patience = timeout or math.inf
    with suppress(KeyboardInterrupt), zmq.Context() as context:
        way, topics, queue = Route(endpoint, **route), subscriptions(streams), receive_queue(endpoint, Limits())
        with dial(context, way, ("sub", "pull"), topics=topics, timeout=patience, say=say, queue=queue) as sock:
            bursts = listen(sock, streams, patience)
            if as_json or show or not sys.stdout.isatty():
                say(f"watching {endpoint}")
                Lines(KINDS if "all" in show else show or KINDS[:1]).follow(bursts, count or math.inf)
            else:
                from rich.console import Console

                from streamkf.cli._dashboard import Dashboard

                Dashboard(endpoint, Console()).follow(bursts, count or math.inf)
