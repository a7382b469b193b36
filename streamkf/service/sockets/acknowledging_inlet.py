"""The acknowledged input: a ROUTER that tells each sender what became of its messages."""

import asyncio
import secrets
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

import msgspec
import zmq
from msgspec.structs import replace

from streamkf.service.interfaces import LINGER, QUIET, TURN, Outlet
from streamkf.service.settings.config import Input, Setup
from streamkf.service.settings.endpoints import Socket
from streamkf.service.sockets import receipts
from streamkf.service.sockets.inlet import WRONG_FRAMES, SocketInlet
from streamkf.service.sockets.receipts import Receipt, Ticket, read_ticket
from streamkf.streams.limits import Refusal, quoted
from streamkf.streams.table import Table

SESSIONS = 50_000  # that are remembered. Beyond that the least recently used is closed, and its sender opens another

_encode = msgspec.json.Encoder().encode


@dataclass(slots=True)
class _Session:
    envelope: list[bytes]
    receipt: Receipt


LONGEST_TICKET = receipts.LONGEST_TICKET  # it was released under this module's name


class RouterInlet(SocketInlet):
    """A plain message gets a reply of its own. Messages with tickets are counted, as `receipts` describes."""

    acknowledged = True

    def __init__(
        self, context: zmq.Context[Socket], name: str, input: Input, setup: Setup, table: Table, outlet: Outlet
    ) -> None:
        super().__init__(context, name, input, setup, table, outlet)
        self._sessions: OrderedDict[str, _Session] = OrderedDict()
        self._owed: dict[str, _Session] = {}

    def _turn(self, start: float) -> None:
        now = start
        with suppress(zmq.Again):
            while now - start < TURN:
                envelope, frames = self.port.request()
                if len(frames) == 3 and (ticket := read_ticket(frames[0])):
                    self._take_numbered(envelope, ticket, frames[1], frames[2], now)
                else:
                    self._take_plain(envelope, frames, now)
                now = monotonic()
        for session in self._owed.values():
            self.port.reply(session.envelope, _encode(session.receipt))
        self._owed.clear()

    def _take_plain(self, envelope: list[bytes], frames: list[bytes], now: float) -> None:
        self.messages += 1
        if len(frames) > 2:
            refusal: Refusal | None = self._table.refuse(Refusal("malformed", WRONG_FRAMES.format("more")), b"", now)
        else:
            refusal = self._table.take(self._source, b"".join(frames[:-1]), frames[-1], now)
        reply = {"ok": False, "reason": refusal.reason, "error": str(refusal)} if refusal else {"ok": True}
        self.port.reply(envelope, _encode(reply))

    def _take_numbered(self, envelope: list[bytes], ticket: Ticket, key: bytes, payload: bytes, now: float) -> None:
        if ticket.session is None:
            self._open(envelope, ticket.sender)
            return
        session = self._sessions.get(ticket.sender)
        if not session or (ticket.session, ticket.number) != (session.receipt.session, session.receipt.taken):
            return
        self.messages += 1
        session.receipt.taken += 1
        if refusal := self._table.take(self._source, key, payload, now):
            session.receipt.refused += 1
            session.receipt.error = f"{quoted(key.decode(errors='replace'))}: {refusal}" if key else str(refusal)
        self._sessions.move_to_end(ticket.sender)
        self._owed[ticket.sender] = session

    def _open(self, envelope: list[bytes], sender: str) -> None:
        old = self._sessions.pop(sender, None)
        receipt = old.receipt if old else Receipt(secrets.token_hex(8), 0, 0)
        self._sessions[sender] = _Session(envelope, receipt)
        self.port.reply(envelope, _encode(replace(receipt, opened=True, frame_bytes=self._limits.frame_bytes)))
        if len(self._sessions) > SESSIONS:
            self._end(self._sessions.popitem(last=False)[1])

    def _end(self, session: _Session) -> None:
        self.port.reply(session.envelope, _encode(replace(session.receipt, closed=True)))

    def abandon(self, flowing: bool) -> None:
        """Nothing is lost: the senders know what has had no reply."""

    async def farewell(self) -> None:
        """Then read until they have stopped: closing with bytes unread resets a connection, farewell and all."""
        for session in self._sessions.values():
            self._end(session)
        deadline = monotonic() + LINGER
        while self._sessions and monotonic() < deadline:
            if not self.waiting():
                await asyncio.sleep(QUIET)
                if not self.waiting():
                    return
            with suppress(zmq.Again):
                self.port.message()

    def close(self) -> None:
        self.port.close(LINGER if self.port.link.bind or self.port.connected else 0)
