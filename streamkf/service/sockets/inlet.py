"""An input over ZeroMQ that sends nothing back: PULL or SUB."""

from contextlib import suppress
from time import monotonic

import zmq

from streamkf.service.interfaces import TURN, Inlet, Outlet
from streamkf.service.settings.config import Input, Setup
from streamkf.service.settings.endpoints import Socket
from streamkf.service.sockets.bulk import MOST_FRAMES
from streamkf.service.sockets.ports import Port
from streamkf.streams.decoding import decoder
from streamkf.streams.limits import Refusal
from streamkf.streams.stamps import stamping
from streamkf.streams.table import Source, Table

WRONG_FRAMES = "a message must be [stream, payload] or [payload], got {} frames"


class SocketInlet(Inlet):
    port: Port

    def __init__(
        self, context: zmq.Context[Socket], name: str, input: Input, setup: Setup, table: Table, outlet: Outlet
    ) -> None:
        super().__init__(outlet)
        self._limits, self._table = setup.config.limits, table
        decode = decoder(input.format, self._limits)
        self._source = Source(stamping(decode) if input.stamp_on_arrival else decode, input.stream.encode())
        self.port = Port(context, name, input.socket, input, setup)
        if input.socket == "sub":
            for prefix in input.subscribe or [""]:
                self.port.socket.subscribe(prefix)
        self.port.attach()

    async def _wait(self) -> None:
        await self.port.wait()

    def _turn(self, start: float) -> None:
        ahead, take, source = self.port.ahead, self._table.take, self._source
        now, count = start, 0
        while now - start < TURN and (ahead or self.port.read_ahead()):
            frames = ahead.popleft()
            if len(frames) == 2:
                take(source, frames[0], frames[1], now)
            elif len(frames) == 1:
                take(source, b"", frames[0], now)
            else:
                number = f"at least {MOST_FRAMES}" if len(frames) == MOST_FRAMES else len(frames)
                self._table.refuse(Refusal("malformed", WRONG_FRAMES.format(number)), frames[0], now)
            now, count = monotonic(), count + 1
        self.messages += count

    def mend(self, now: float) -> None:
        """Connect again where ZeroMQ has given up, once the messages from before have been read."""
        port = self.port
        if port.link.bind or not port.connections.given_up(now) or port.possible():
            return
        if port.connections.greeted:
            refusal = self._limits.refusal("frame_bytes", f"{port.endpoint} was cut off for the size of a frame")
            self._table.refuse(refusal, b"", now)
            self._outlet.flush()
        port.mend(now)

    def waiting(self) -> bool:
        return self.port.possible() or self.port.connections.unread()

    def abandon(self, flowing: bool) -> None:
        if flowing or self.waiting():
            unread, most = 0, int(self.port.socket.rcvhwm) * max(self.port.connected, 1) + len(self.port.ahead)
            with suppress(zmq.Again):
                while unread < most and self.port.message():
                    unread += 1
            self.port.warn(
                f"stopping while messages still come: {unread} that had arrived are lost, and so are all on their "
                'way. An input with socket = "router" loses none'
            )
        self.close()

    def close(self) -> None:
        self.port.close()
