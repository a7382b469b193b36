"""`streamkf watch`."""

import math
import signal
import sys
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._route import route_options, say

if TYPE_CHECKING:
    from streamkf.cli._web.history import History

KINDS = "estimate", "gain", "event"
WEB = "127.0.0.1:8080"


class _Watch(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """An endpoint that follows a bare --web is not its address."""
        ahead = [text.startswith(("tcp://", "ipc://")) for text in args[1:]]
        bare = {k for k, endpoint in enumerate(ahead) if endpoint and args[k] == "--web"}
        return super().parse_args(ctx, [f"--web={WEB}" if k in bare else text for k, text in enumerate(args)])


@click.command("watch", cls=_Watch)
@click.argument("endpoint")
@click.option("--stream", "streams", multiple=True, metavar="NAME", help="Only this stream. May be repeated.")
@click.option(
    "--show",
    multiple=True,
    type=click.Choice([*KINDS, "all"]),
    help="The messages to write as JSON lines. May be repeated. By default, estimates.",
)
@click.option("--json", "as_json", is_flag=True, help="JSON lines even on a terminal.")
@click.option(
    "--web",
    is_flag=False,
    flag_value=WEB,
    metavar="[HOST:PORT]",
    help=f"Serve a page that plots the streams live, by default at {WEB}. A port alone is on loopback.",
)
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
    web: str | None,
    count: int | None,
    timeout: float | None,
    **route: Any,
) -> None:
    """Show what a service publishes.

    ENDPOINT is its output, such as tcp://127.0.0.1:5556. A terminal gets a live table. A pipe or a file gets one
    JSON line for each estimate. With --web, a browser gets plots.
    """
    import zmq

    from streamkf.cli._watching import Lines, listen, subscriptions, wait_for
    from streamkf.service.clients.dialling import Route, dial
    from streamkf.service.settings.endpoints import receive_queue
    from streamkf.streams.limits import Limits
    from streamkf.streams.messages import WANT_READINGS

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    patience = timeout or math.inf
    with suppress(KeyboardInterrupt), zmq.Context() as context, ExitStack() as stack:
        way, topics, queue = Route(endpoint, **route), subscriptions(streams), receive_queue(endpoint, Limits())
        history = None if web is None else _serve_page(web, endpoint, stack)
        topics += [WANT_READINGS] if history else []
        with dial(context, way, ("sub", "pull"), topics=topics, timeout=patience, say=say, queue=queue) as sock:
            bursts = listen(sock, streams, patience)
            bursts = history.record(bursts) if history else bursts
            if history and not (as_json or show):
                say(f"watching {endpoint}")
                wait_for(bursts, count or math.inf)
            elif as_json or show or not sys.stdout.isatty():
                say(f"watching {endpoint}")
                Lines(KINDS if "all" in show else show or KINDS[:1]).follow(bursts, count or math.inf)
            else:
                from rich.console import Console

                from streamkf.cli._dashboard import Dashboard

                Dashboard(endpoint, Console()).follow(bursts, count or math.inf)


def _serve_page(address: str, endpoint: str, stack: ExitStack) -> "History":
    from streamkf.cli._web.history import History
    from streamkf.cli._web.server import PageServer
    from streamkf.errors import InputError
    from streamkf.service.settings.endpoints import host_and_port

    history, port = History(), address.removeprefix(":")
    try:
        host = host_and_port(f"127.0.0.1:{port}" if port.isdigit() else address, WEB)
        server = stack.enter_context(PageServer(*host, history, endpoint))
    except InputError as error:
        raise InputError(f"--web: {error}") from None
    say(f"the page is at {server.listen()}/")
    if not server.local:
        say("it has no password: whoever can reach that address sees the streams")
    return history
