"""`streamkf send`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._progress import progress
from streamkf.cli._reading import print_note, reading_options
from streamkf.cli._route import route_options, say
from streamkf.errors import InputError

if TYPE_CHECKING:
    from streamkf.reader import ReadOptions
    from streamkf.streams.messages import Encoding

_POSITIVE = click.FloatRange(1e-6, 1e6)


@click.command("send")
@click.argument("file", default="-")
@click.option("--to", "endpoint", required=True, metavar="ENDPOINT", help="The service's input: tcp://127.0.0.1:5555.")
@click.option("--stream", metavar="NAME", help="The stream's name. [default: the file's name, without its suffix]")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file of a zip archive.")
@reading_options
@click.option(
    "--from", "kind", type=click.Choice(["table", "mosquitto"]), help="What FILE holds, if it is not recognised."
)
@click.option("--pace", is_flag=True, help="Send at the recorded pace, by --time, not at full speed.")
@click.option("--speed", type=_POSITIVE, metavar="FACTOR", help="Send at this many times the recorded pace.")
@click.option("--rate", type=_POSITIVE, metavar="HZ", help="Send this many samples a second.")
@click.option("--batch", type=click.IntRange(1), default=1, metavar="N", help="Up to N samples in each message.")
@click.option("--format", type=click.Choice(["json", "msgpack"]), default="json", help="The input's format.")
@click.option(
    "--timeout", type=_POSITIVE, default=30, metavar="SECONDS", help="How long to wait for first contact. [default: 30]"
)
@route_options("push", "pub", "dealer")
def command(
    file: str,
    stream: str | None,
    sheet: str | None,
    reading: "ReadOptions",
    kind: str | None,
    pace: bool,
    speed: float | None,
    rate: float | None,
    batch: int,
    format: "Encoding",
    timeout: float,
    **route: Any,
) -> None:
    """Send a log, or a live pipe, to a service.

    FILE is any log that `filter` reads, or the output of `mosquitto_sub -v`. Without it, standard input is read.
    A service that falls behind slows the sending down.

    An input with socket = "router" acknowledges: each sample counts exactly once, even through a graceful restart,
    and refusals end in status 2. Other inputs tell nothing, and lose what is on its way when the connection breaks.
    If samples may have been lost, the status is 1.
    """
    from streamkf.cli._mosquitto import looks_like_mosquitto, mosquitto_rows
    from streamkf.cli._sending import Pacer, Sender, looks_like_samples, sample_rows, table_rows
    from streamkf.reader.lines import Lines
    from streamkf.service.clients.dialling import Route

    if stream is not None and reading.stream_column:
        raise InputError("give --stream or --stream-column, not both")
    if rate and (pace or speed):
        raise InputError("give --rate or the recorded pace, not both")
    way = Route(**route)
    pacer = Pacer(speed or 1.0, rate) if pace or speed or rate else None
    with closing(Lines(file, reading.encoding, sheet)) as lines:
        default = "" if file == "-" else Path(file).stem
        if kind is None and looks_like_samples(lines, reading):
            blocks = sample_rows(lines, stream, default)
        elif (pace or speed) and not reading.time:
            raise InputError("the recorded pace needs --time. For a log without times, give --rate")
        elif kind == "mosquitto" or (kind is None and looks_like_mosquitto(lines, reading)):
            blocks = mosquitto_rows(lines, reading, stream, print_note)
        else:
            blocks = table_rows(lines, reading, stream or default, print_note)
        with Sender(way, format, batch, timeout, say) as sender, progress(lines.size) as advance:
            start = 0

            def show(share: float) -> None:
                advance(round(start + share * (lines.position - start)), sender.samples)

            for rows in blocks:
                sender.send(rows, pacer, show)
                start = lines.position
    delivery = sender.delivery
    say(f"sent {sender.samples:,} sample{'s' * (sender.samples != 1)} to {way.endpoint}")
    if refusals := delivery.refusals():
        raise InputError(refusals)
    if delivery.doubt:
        raise click.ClickException(delivery.doubt)
