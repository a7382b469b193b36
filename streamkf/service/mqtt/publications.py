"""What stands on the broker's topics for each message of the table, and for each stream."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from streamkf.service.mqtt import home_assistant
from streamkf.service.settings.config import Output
from streamkf.service.settings.topics import published, stream_topic
from streamkf.streams.messages import decode_output

ONLINE, OFFLINE = b"online", b"offline"


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class Publications:
    """A stream is announced before its first value, and again after a silence or a new connection.

    The latest `most` streams that have been announced are remembered. Announcing one again does no harm.
    """

    def __init__(self, output: Output, most: int) -> None:
        self._output, self._most = output, most
        self._announced: OrderedDict[str, None] = OrderedDict()
        self._per_stream = output.with_values and bool(output.availability_topic)
        self._retained = ["estimate", "gain"] * bool(output.retain)
        self._retained += ["value"] * bool(output.with_values and (output.retain or output.discovery))

    def of(self, topic: bytes, payload: bytes) -> Iterator[Publication]:
        """Yield all that one of the table's messages gives."""
        kind, _, stream = topic.decode()[:-1].partition("/")
        if self._per_stream and kind == "value" and stream not in self._announced:
            yield from self._announce(stream, payload.count(b",") + 1)
        elif self._per_stream and kind == "event" and decode_output(payload)["kind"] == "silent":
            self._announced.pop(stream, None)
            yield self._retain("availability", stream, OFFLINE)
        yield Publication(published(self._output.root, topic), payload, kind in self._retained)

    def _announce(self, stream: str, channels: int) -> Iterator[Publication]:
        self._announced[stream] = None
        if len(self._announced) > self._most:
            self._announced.popitem(last=False)
        for channel in range(channels) if self._output.discovery else ():
            config = home_assistant.config(self._output, stream, channel, channels)
            yield Publication(home_assistant.config_topic(self._output, stream, channel), config, True)
        yield self._retain("availability", stream, ONLINE)

    def forgetting(self, stream: str, channels: int) -> Iterator[Publication]:
        """Yield the empty messages that clear all that the broker retains of a stream."""
        self._announced.pop(stream, None)
        for channel in range(channels) if self._output.discovery else ():
            yield Publication(home_assistant.config_topic(self._output, stream, channel), b"", True)
        for kind in self._retained + ["availability"] * self._per_stream:
            yield self._retain(kind, stream, b"")

    def start_anew(self) -> None:
        """Note a new connection, to a broker that may have lost what it retained."""
        self._announced.clear()

    def _retain(self, kind: str, stream: str, payload: bytes) -> Publication:
        return Publication(stream_topic(self._output.root, kind, stream), payload, True)
