"""Many ZeroMQ messages in one call.

Through pyzmq, learning whether a frame is its message's last costs more than filtering the sample. So two compiled
loops call libzmq itself, and trade with Python in MessagePack: an array of messages, each an array of binary frames.
Where pyzmq does not show libzmq's functions, `AVAILABLE` is False, and the ports go frame by frame.
"""

import ctypes
import errno
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import msgspec
import numpy as np
import zmq
from numba import types

from streamkf.kernels.compiler.jit import Entry
from streamkf.kernels.compiler.libc import BYTES, INT, WORD, Bytes, memcpy
from streamkf.service.settings.endpoints import Socket

MOST_FRAMES = 8  # of a message that are kept; more than any message may have
ROOM = 2**15  # bytes. Reading stops once half is used, and a frame that does not fit is fetched by itself.
_FRAME = 64  # the size of libzmq's zmq_msg_t, which stands at the start of the room
_ARRAY, _ARRAY_16, _ARRAY_32, _BINARY_8, _BINARY_16 = 0x90, 0xDC, 0xDD, 0xC4, 0xC5
_NOW, _MORE, _INTERRUPTED = int(zmq.DONTWAIT), int(zmq.SNDMORE), errno.EINTR
_NAMES = "zmq_errno", "zmq_send", *(f"zmq_msg_{name}" for name in ("init", "recv", "more", "data", "size", "close"))


def _find_library() -> Any:
    """Return the libzmq that pyzmq has loaded, with its functions made known to the compiler, or None."""
    try:
        library = ctypes.CDLL(import_module(zmq.backend.Socket.__module__).__file__)
        for name in _NAMES:
            llvm.add_symbol(f"streamkf_{name}", ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    except (OSError, AttributeError):
        return None
    library.zmq_msg_data.restype, library.zmq_msg_size.restype = ctypes.c_void_p, ctypes.c_size_t
    return library


_LIBRARY = _find_library()
AVAILABLE = _LIBRARY is not None

_errno = types.ExternalFunction("streamkf_zmq_errno", INT())
_send = types.ExternalFunction("streamkf_zmq_send", INT(WORD, WORD, WORD, INT))
_receive = types.ExternalFunction("streamkf_zmq_msg_recv", INT(WORD, WORD, INT))
_init, _more, _close = (
    types.ExternalFunction(f"streamkf_zmq_msg_{name}", INT(WORD)) for name in ("init", "more", "close")
)
_data, _size = (types.ExternalFunction(f"streamkf_zmq_msg_{name}", WORD(WORD)) for name in ("data", "size"))


def _read(socket: int, room: Bytes) -> int:
    """Return where the messages end, or its negative if the last one goes on with a frame that is still in hand."""
    frame, at, head, count = np.intp(room.ctypes.data), _FRAME + 3, 0, 0
    _init(frame)
    while head or at < ROOM // 2:
        if _receive(frame, socket, _NOW) < 0:
            if _errno() == _INTERRUPTED:
                continue
            break
        if not head:
            room[at], head, at, count = _ARRAY, at, at + 1, count + 1
            room[_FRAME], room[_FRAME + 1], room[_FRAME + 2] = _ARRAY_16, count >> 8, count & 255
        size = _size(frame)
        if at + 3 + size > ROOM or room[head] == _ARRAY + MOST_FRAMES:
            return -at
        room[head], room[at], room[at + 1], room[at + 2] = room[head] + 1, _BINARY_16, size >> 8, size & 255
        memcpy(frame + at + 3, _data(frame), size)
        at, head = at + 3 + size, head if _more(frame) else 0
    _close(frame)
    return at if count else 0


def _write(socket: int, packed: Bytes) -> int:
    """Send messages of two frames. Return how many the socket took."""
    at, sent = 5 if packed[0] == _ARRAY_32 else 3 if packed[0] == _ARRAY_16 else 1, 0
    while at < len(packed):
        at += 1
        for flags in (_NOW | _MORE, _NOW):
            start, size = at + 1 + (1 << packed[at] - _BINARY_8), 0
            for k in range(at + 1, start):
                size = 256 * size + packed[k]
            while _send(socket, np.intp(packed.ctypes.data) + start, size, flags) < 0:
                if _errno() != _INTERRUPTED:
                    return sent
            at = start + size
        sent += 1
    return sent


LOOPS = [Entry(loop, (WORD, BYTES)) for loop in (_read, _write)]
_pack, _unpack = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(list[list[bytes]]).decode


class Bulk:
    """One socket's way to them. Neither call waits."""

    def __init__(self, socket: Socket) -> None:
        self._socket, self._room = socket, np.empty(ROOM, np.uint8)
        self._read, self._write = (loop.load() for loop in LOOPS)

    def read(self) -> tuple[list[list[bytes]], bool]:
        """Return some of the messages that wait, and whether the last one has more frames to be read."""
        end = self._read(self._socket.underlying, self._room)
        messages = _unpack(self._room.data[_FRAME : abs(end)]) if end else []
        if end >= 0:
            return messages, False
        frame = ctypes.c_void_p(self._room.ctypes.data)
        if len(messages[-1]) < MOST_FRAMES:
            messages[-1].append(ctypes.string_at(_LIBRARY.zmq_msg_data(frame), _LIBRARY.zmq_msg_size(frame)))
        more = bool(_LIBRARY.zmq_msg_more(frame))
        _LIBRARY.zmq_msg_close(frame)
        return messages, more

    def write(self, messages: list[tuple[bytes, bytes]]) -> int:
        """Send messages until the queue is full, and return how many."""
        return self._write(self._socket.underlying, np.frombuffer(_pack(messages), np.uint8))


Bursts = Bulk  # its released name
