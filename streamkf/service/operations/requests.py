"""The requests socket: questions about the streams, and the two orders, while the service runs."""

import bisect
import logging
from collections import Counter
from collections.abc import Callable
from time import monotonic
from typing import Annotated, Any

import msgspec
import zmq

from streamkf.errors import InputError, SavedStateError
from streamkf.service.sockets.ports import Port
from streamkf.service.state.checkpoints import Checkpoints
from streamkf.streams.decoding import DIGEST
from streamkf.streams.limits import Limits, Refusal, quoted
from streamkf.streams.messages import decode_output
from streamkf.streams.nesting import depth_test
from streamkf.streams.rules import LONGEST_FORECAST
from streamkf.streams.stream import Stream
from streamkf.streams.table import Table

log = logging.getLogger("streamkf")

Reply = dict[str, Any]


class _Request(msgspec.Struct, tag_field="ask", tag=str.lower, forbid_unknown_fields=True):
    pass


class State(_Request):
    stream: str


class Forecast(_Request):
    stream: str
    steps: Annotated[int, msgspec.Meta(ge=1, le=LONGEST_FORECAST)] = 1
    u: list[list[float | None] | float | None] | None = None


class Streams(_Request):
    after: str = ""


class Forget(_Request):
    stream: str


class Reload(_Request):
    forget: bool = False


Request = State | Forecast | Streams | Forget | Reload
_decode: Callable[[bytes], Request] = msgspec.json.Decoder(Request).decode


class _NoStream(InputError):
    def __init__(self, name: str) -> None:
        super().__init__(f"there is no stream called {quoted(name)}")


class _NotReloaded(InputError):
    pass


_REASONS = {_NoStream: "no_stream", _NotReloaded: "config", SavedStateError: "store", InputError: "malformed"}


class Requests:
    """Answers one request at a time, between two messages, even while the output holds the inputs up."""

    def __init__(
        self, port: Port, limits: Limits, table: Table, saved: Checkpoints | None, reload: Callable[[bool], Reply]
    ) -> None:
        self.port, self._limits, self._table, self._saved, self._reload = port, limits, table, saved, reload
        self._too_deep = depth_test("json", limits.nesting)
        self.outcomes: Counter[str] = Counter()

    async def run(self) -> None:
        """Serve. Cancelling leaves requests unanswered, but none half done."""
        while True:
            await self.port.wait()
            try:
                envelope, frames = self.port.request()
            except zmq.Again:
                continue
            try:
                reply, outcome = self._answer(self._read(frames)), "answered"
            except Exception as error:
                reply, outcome = _refused(error), "refused"
            self.outcomes[outcome] += 1
            self.port.reply(envelope, msgspec.json.encode(reply))

    def _read(self, frames: list[bytes]) -> Request:
        if len(frames) != 1:
            raise InputError("a request is one frame of JSON. Samples go to an input, not to the requests socket")
        if len(frames[0]) > self._limits.message_bytes:
            raise self._limits.refusal("message_bytes", f"the request has {len(frames[0])} bytes")
        if self._too_deep(frames[0]):
            raise self._limits.refusal("nesting", f"the request nests more than {self._limits.nesting} deep")
        try:
            return _decode(frames[0])
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            hint = "`ask` can be state, forecast, streams, forget or reload"
            raise InputError(f"the request cannot be read: {str(error)[:DIGEST]}. {hint}") from None

    def _answer(self, request: Request) -> Reply:
        match request:
            case State(name):
                return self._state(self._find(name))
            case Forecast(name, steps, u):
                stream = self._find(name)
                if (size := max(steps, len(u or ())) * stream.m) > self._limits.batch_length:
                    raise self._limits.refusal("batch_length", f"the forecast has {size} readings")
                ahead = stream.forecast(steps, u)
                return {"stream": name, "n": stream.n - 1, "mean": ahead.mean, "std": ahead.std}
            case Streams(after):
                return self._streams(after)
            case Forget(name):
                key = self._key(name)
                saved = self._saved.forget([name]) if self._saved else 0
                if not saved and key not in self._table.live:
                    raise _NoStream(name)
                self._table.forget(key)
                log.info("forgot the stream %s, on request", quoted(name))
                return {"forgot": name}
            case Reload(forget):
                try:
                    return self._reload(forget)
                except InputError as error:
                    raise _NotReloaded(str(error)) from None

    def _key(self, name: str) -> bytes:
        return self._table.name(name.encode()).encode()

    def _find(self, name: str) -> Stream:
        if stream := self._table.peek(self._key(name)):
            return stream
        raise _NoStream(name)

    def _state(self, stream: Stream) -> Reply:
        reply = {"stream": stream.name, "n": stream.n - 1, "t": None, **stream.present()}
        if stream.latest:
            reply |= decode_output(stream.latest) | {"age": monotonic() - stream.seen}
        diagnosis, silent = stream.filter.diagnose(), stream.key in self._table.silence.silent
        return reply | {"verdict": diagnosis.verdict, "usable": diagnosis.usable, "silent": silent}

    def _streams(self, after: str) -> Reply:
        """Return the names in order, as many as fit into a message."""
        saved = self._saved.store.names(after, self._limits.streams + 1) if self._saved else []
        names = sorted({*saved, *(stream.name for stream in self._table.live.values())})
        del names[: bisect.bisect_right(names, after)]
        page, room = [], self._limits.message_bytes
        for name in names[: self._limits.streams]:
            page.append(name)
            if (room := room - len(name.encode()) - len('"",')) < 0:
                break
        silent = [name for name in page if name.encode() in self._table.silence.silent]
        return {"streams": page, "silent": silent, "more": len(page) < len(names)}


def _refused(error: Exception) -> Reply:
    if isinstance(error, Refusal):
        return {"error": str(error), "reason": error.reason}
    for kind, reason in _REASONS.items():
        if isinstance(error, kind):
            return {"error": str(error), "reason": reason}
    log.error("a request failed", exc_info=error)
    return {"error": f"a fault in streamkf: {error!r}", "reason": "internal"}
