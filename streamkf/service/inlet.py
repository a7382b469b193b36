"""An input over ZeroMQ that sends nothing back: PULL or SUB."""

from contextlib import suppress
from time import monotonic

import zmq

from streamkf.service.config import Input, Setup
from streamkf.service.endpoints import Socket
from streamkf.service.ports import NOW, Port
from streamkf.service.roles import TURN, Inlet, Outlet
from streamkf.streams.decoding import decoder
from streamkf.streams.limits import Refusal
from streamkf.streams.table import Source, Table

WRONG_FRAMES = "a message must be [stream, payload] or [payload], got {} frames"


class SocketInlet(Inlet):
    port: Port

    def __init__(
        self, context: zmq.Context[Socket], name: str, input: Input, setup: Setup, table: Table, outlet: Outlet
    ) -> None:
        super().__init__(outlet)
        self._limits, self._table = setup.config.limits, table
        self._source = Source(decoder(input.format, self._limits), input.stream.encode())
        self.port = Port(context, name, input.socket, input, setup)
        if input.socket == "sub":
            for prefix in input.subscribe or [""]:
                self.port.socket.subscribe(prefix)
        self.port.attach()

    async def _wait(self) -> None:
        await self.port.wait()

    def _turn(self, start: float) -> None:
        receive, take, source = self.port.receive, self._table.take, self._source
        now, count = start, 0
        try:
            while now - start < TURN:
                first = receive(NOW, False)
                count += 1
                if not first.more:
                    take(source, b"", first.bytes, now)
                elif not (second := receive(NOW, False)).more:
                    take(source, first.bytes, second.bytes, now)
                else:
                    self._refuse_frames(first.bytes, now)
                now = monotonic()
        except zmq.Again:
            pass
        self.messages += count

    def _refuse_frames(self, key: bytes, now: float) -> None:
        frames = 3
        while self.port.receive(NOW, False).more:
            frames += 1
        self._table.refuse(Refusal("malformed", WRONG_FRAMES.format(frames)), key, now)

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
            unread, most = 0, int(self.port.socket.rcvhwm) * max(self.port.connected, 1)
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
