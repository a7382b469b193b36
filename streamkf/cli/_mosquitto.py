"""The output of `mosquitto_sub -v`, `topic payload`, as rows for `send`."""

import re
import time
from collections.abc import Iterator
from itertools import chain, islice

from streamkf.cli._sending import Row
from streamkf.errors import InputError
from streamkf.reader import ReadOptions
from streamkf.reader.cells import undecoded
from streamkf.reader.lines import Lines
from streamkf.reader.options import Notify
from streamkf.streams.limits import quoted
from streamkf.streams.sensor_payloads import LONGEST, Payloads
from streamkf.streams.throttle import Throttle

MESSAGES_JUDGED = 40
SKIP_NOTES = 10, 0.1  # at once, then a second

_TABBED = re.compile(r'([^\s"][^\t{\[]*)\t(\S.*)', re.DOTALL)
# A topic may hold spaces, so the payload is JSON if there is any, or else the last word or list of numbers.
_SPACED = re.compile(r'([^\s"].*?) ++((?s:[{\[].*)|(?:[-+.\d][^\s,]*+\s*+,\s*+)*+\S++)\s*')
# Words after a topic's last slash may as well be the start of a status text, as in "plant/status uptime 120".
_WHOLE_TOPIC = re.compile(r"\S+|.*/\S*|[^/ ]+ .*/\S* \d+")
_TELLTALE = re.compile(r"(?:[^\W\d]|\$)[^\s,;/]*(?:/[^\s,;]* .+| \{.*| [-+]?[\d.]+)|/[^\s,;/]\S* .+", re.DOTALL)
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"')
_JSON_START = re.compile(r"[ \t][{\[]")
_ONLY_JSON = re.compile(r"(?:[\s{}\[\],:]|-?\d[-+.\deE]*+|true|false|null|NaN|-?Infinity)*+")


class _Messages:
    """Joins the lines of a payload that is JSON printed over several."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._number = self._depth = self._size = 0

    def read(self, lines: list[str], first: int) -> Iterator[tuple[int, str]]:
        """Yield each message that these lines complete, with the number of its first line."""
        for number, line in enumerate(lines, first):
            if self._lines and self._size <= LONGEST and _ONLY_JSON.fullmatch(bare := _STRING.sub("", line)):
                self._add(line, bare)
            elif line.strip():
                yield from self.rest()
                start, self._number = _JSON_START.search(line), number
                self._add(line, _STRING.sub("", line[start.start() :]) if start else "")
            if self._depth <= 0:
                yield from self.rest()

    def _add(self, line: str, bare: str) -> None:
        self._lines.append(line)
        self._size += len(line) + 1
        self._depth += bare.count("{") + bare.count("[") - bare.count("}") - bare.count("]")

    def rest(self) -> Iterator[tuple[int, str]]:
        """Yield the message that has been started, if there is one."""
        lines, self._lines, self._depth, self._size = self._lines, [], 0, 0
        if lines:
            yield self._number, "\n".join(lines)


def looks_like_mosquitto(lines: Lines, reading: ReadOptions) -> bool:
    """Say whether most of the first messages to arrive are a topic and a payload. Their lines are put back."""
    if reading.stream_column or reading.separator or reading.skip_lines:
        return False
    lines.unread(first := lines.read())
    messages = _Messages()
    head = [text for _, text in islice(chain(messages.read(first, 1), messages.rest()), MESSAGES_JUDGED)]
    return 2 * sum(bool(_TELLTALE.fullmatch(text)) for text in head) > len(head)


def mosquitto_rows(lines: Lines, reading: ReadOptions, stream: str | None, notify: Notify) -> Iterator[list[Row]]:
    """Return the rows in lists, as they arrive. Each topic is a stream, unless one is named."""
    if reading.stream_column:
        raise InputError("--stream-column does not apply to mosquitto_sub's lines: each topic is a stream")
    notify("reading the lines of mosquitto_sub -v")
    return _blocks(lines, Payloads(reading, notify), stream, notify)


def _blocks(lines: Lines, payloads: Payloads, stream: str | None, notify: Notify) -> Iterator[list[Row]]:
    """A broker also carries status words and other devices' messages, so one that does not fit is skipped."""
    notes, messages, skipped, taken, ended = Throttle(*SKIP_NOTES), _Messages(), 0, 0, False
    sensors: set[str] = set()
    while not ended:
        batch, rows = lines.read(), []
        ended = not batch
        for number, text in messages.rest() if ended else messages.read(batch, lines.number - len(batch)):
            try:
                topic, payload = _split(text)
                rows.append((stream or topic, payloads.read(topic, payload, topic in sensors)))
                sensors.add(topic)
            except InputError as error:
                skipped += 1
                if notes.admit(time.monotonic()) is not None:
                    notify(f"line {number}, {quoted(text)}, is skipped: {error}")
        taken += len(rows)
        yield rows
    if skipped and not taken:
        raise InputError(f"no line of {lines.name} held a sample")
    if skipped:
        notify(f"{skipped:,} of {skipped + taken:,} lines were skipped")


def _split(text: str) -> tuple[str, str]:
    if undecoded(text):
        raise InputError("it is not UTF-8. For a code page, give --encoding")
    if tabbed := _TABBED.fullmatch(text):
        return tabbed[1], tabbed[2]
    if not (match := _SPACED.fullmatch(text)):
        raise InputError("it is not a topic and a payload")
    if match[2][0] != "{" and not _WHOLE_TOPIC.fullmatch(match[1]):
        raise InputError(
            f"it looks like a status text. If {quoted(match[1])} is a topic, "
            "pipe `mosquitto_sub -F '%t\\t%p'` into `send --from mosquitto`"
        )
    return match[1], match[2]
