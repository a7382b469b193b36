"""`streamkf ask`."""

from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._route import route_options, say
from streamkf.errors import InputError

if TYPE_CHECKING:
    from streamkf.service.settings.endpoints import Socket

QUESTIONS = "state", "forecast", "streams", "forget", "reload"
_ABOUT_ONE = "state", "forecast", "forget"


@click.command("ask")
@click.argument("endpoint")
@click.argument("question", type=click.Choice(QUESTIONS))
@click.argument("stream", required=False)
@click.option("--steps", type=click.IntRange(1), metavar="N", help="How far to forecast. [default: 1]")
@click.option("--forget", is_flag=True, help="With reload: let streams whose matrices have changed start anew.")
@click.option(
    "--timeout",
    type=click.FloatRange(0, 1e6, min_open=True),
    default=30,
    metavar="SECONDS",
    help="How long to wait for the service. [default: 30]",
)
@route_options("dealer")
def command(
    endpoint: str, question: str, stream: str | None, steps: int | None, forget: bool, timeout: float, **route: Any
) -> None:
    """Ask a running service, and print its answer as JSON.

    ENDPOINT is its requests socket, such as tcp://127.0.0.1:5557. `state`, `forecast` and `forget` are about one
    STREAM. `streams` lists them all. `reload` takes the models and credentials as their files have them now.
    """
    import zmq

    from streamkf.cli._terminal import json_line
    from streamkf.service.clients.dialling import Route, dial

    if (stream is None) == (question in _ABOUT_ONE):
        raise InputError(f"{question} {'needs a' if stream is None else 'takes no'} stream's name")
    for option, given, owner in (("--steps", steps, "forecast"), ("--forget", forget, "reload")):
        if given and question != owner:
            raise InputError(f"{option} goes with {owner}")
    keys = {"ask": question, "stream": stream, "steps": steps, "forget": forget or None}
    request = {key: value for key, value in keys.items() if value is not None}
    way = Route(endpoint, **route)
    with zmq.Context() as context, dial(context, way, ["dealer"], timeout=timeout, say=say) as sock:
        reply = _ask(sock, request, timeout)
        while reply.get("more"):
            page = _ask(sock, request | {"after": reply["streams"][-1]}, timeout)
            reply = page | {key: reply[key] + page[key] for key in ("streams", "silent")}
    reply.pop("more", None)
    click.echo(json_line(reply))


def _ask(sock: "Socket", request: dict[str, Any], timeout: float) -> dict[str, Any]:
    import json

    from streamkf.support.text import printable

    sock.send(json.dumps(request).encode())
    if not sock.poll(round(timeout * 1000)):
        raise InputError(f"no answer within {timeout:g} s")
    try:
        reply = json.loads(sock.recv_multipart()[-1])
    except ValueError:
        reply = None
    if not isinstance(reply, dict) or "ok" in reply:
        raise InputError("this is not a service's requests socket. Is it an input?")
    if "error" in reply:
        raise InputError(printable(str(reply["error"])))
    return reply
