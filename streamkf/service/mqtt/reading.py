"""From a message on a topic to the samples of streams, as an input's keys say."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

from paho.mqtt.client import topic_matches_sub

from streamkf.errors import InputError
from streamkf.reader import ReadOptions
from streamkf.service.settings.config import Input
from streamkf.service.settings.topics import unshared
from streamkf.streams.decoding import Decoded, Decoder, decoder
from streamkf.streams.limits import Limits, Refusal
from streamkf.streams.messages import Sample
from streamkf.streams.sensor_payloads import Payloads
from streamkf.streams.table import Table

log = logging.getLogger("streamkf")

_DIGIT = re.compile(r"\d")
_PLACE = re.compile(r"\{(topic|field)\}")
_FLAG = re.compile(r"(?<= )--([a-z-]+)(?: (s|d|hhmm|hhmmss)\b)?")


class Reading:
    """Leaves the decoding to the table, so that a bad message is refused as on any input."""

    def __init__(self, input: Input, limits: Limits, table: Table) -> None:
        self._input, self._limits, self._table, self._samples = input, limits, table, decoder(input.format, limits)
        options = ReadOptions(
            columns=input.columns or input.fields,
            inputs=input.inputs,
            accuracy=input.accuracy,
            regressors=input.regressors,
            time=(input.time,) if input.time else (),
            missing=tuple(map(str, input.missing)),
            time_unit=input.time_unit,
            date_order=input.date_order,
        )
        zone = ZoneInfo(input.time_zone) if input.time_zone else None
        self._payloads = Payloads(options, lambda note: log.info("%s", _in_keys(note)), zone)
        self._plain = options == ReadOptions()
        self._heard_whole = [text for text in input.subscribe or () if text == unshared(text)]

    def key(self, topic: str, field: str = "") -> bytes:
        """Return the name of a stream."""
        return _PLACE.sub(lambda place: topic if place[1] == "topic" else field, self._input.stream).encode()

    def claims(self, topic: str, payload: bytes, other: Input) -> set[bytes]:
        """Return the streams to which this input gives the readings of a message that `other` would give them too.

        A shared subscription brings only some messages, so it claims none.
        """
        own = self._input
        if (own.format, own.columns) == (other.format, other.columns):
            with suppress(InputError):
                if any(topic_matches_sub(text, topic) for text in self._heard_whole):
                    return {key for key, _ in self.streams(topic, payload)}
        return set()

    def streams(self, topic: str, payload: bytes) -> Iterator[tuple[bytes, Decoder]]:
        """Yield each stream that a message has samples for, and how to get them. May raise an InputError."""
        if not self._input.fields or len(payload) > self._limits.message_bytes:
            key = self.key(topic)
            yield key, partial(self._whole, topic, key) if self._input.format == "json" else self._samples
            return
        record, found = self._payloads.fields(payload.decode("utf-8-sig", "replace").rstrip("\0"), self._input.fields)
        for field, cells in found.items():
            yield from self._field(topic, self.key(topic, field), record, cells)

    def _field(self, topic: str, key: bytes, record: dict[str, Any], y: list[str]) -> Iterator[tuple[bytes, Decoder]]:
        def decode(payload: bytes) -> Sample:
            try:
                return self._payloads.sample(topic, record, y)
            except InputError as error:
                raise Refusal("malformed", _in_keys(str(error))) from None

        if self._is_sensor(key, "".join(y)):
            yield key, decode

    def _is_sensor(self, key: bytes, text: str) -> bool:
        """A word such as `unavailable` is a sample only of a stream that exists."""
        return bool(_DIGIT.search(text)) or self._table.knows(key)

    def _whole(self, topic: str, key: bytes, payload: bytes) -> Decoded:
        """Read the service's own messages as every input does, and all else as a sensor's."""
        if self._plain and b'"y"' in payload and payload.lstrip().startswith(b"["):
            return self._samples(payload)
        try:
            text = payload.decode("utf-8-sig").rstrip("\0")  # firmware in C often sends a string's end too
        except UnicodeDecodeError:
            raise Refusal("malformed", "the payload is not text in UTF-8") from None
        known = self._is_sensor(key, text)
        try:
            return self._payloads.read(topic, text, known)
        except InputError as error:
            raise Refusal("malformed", _in_keys(str(error))) from None


def _in_keys(advice: str) -> str:
    """The reader of logs advises the command line's options. The service has keys of the same names."""

    def as_key(flag: re.Match[str]) -> str:
        if (key := flag[1].replace("-", "_")) not in Input.__struct_fields__:
            return flag[0]
        return f'{key} = "{flag[2]}"' if flag[2] else f"the input's `{key}`"

    return _FLAG.sub(as_key, advice)
