"""Messages over a socket. Arrays go straight from their own memory into their new one."""

import io
import marshal
import pickle
import socket
import struct
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

from finn.parallel._jobs import Failure

_SIZE = struct.Struct("<Q")
# Under this a buffer travels inside the pickle: copying it costs less than a system call.
_SMALL_BYTES = 2**15
# macOS refuses to move 2 GiB in one call, and Windows would copy all that it is offered.
_MOST_BYTES_AT_ONCE = 2**26

Packed = list[Any]
"""The pickle, and then its large buffers."""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, np.memmap):  # NumPy would copy a subclass twice
            return np.asarray(value).__reduce_ex__(5)
        if isinstance(value, CodeType):  # cloudpickle can drop the file name that tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def pack(value: object) -> Packed:
    buffers: Packed = []

    def keep_inside(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes > _SMALL_BYTES:
            buffers.append(raw)
        return raw.nbytes <= _SMALL_BYTES

    file = io.BytesIO()
    _Pickler(file, protocol=5, buffer_callback=keep_inside).dump(value)
    return [file.getbuffer(), *buffers]


def unpack(packed: Packed) -> Any:
    return pickle.loads(packed[0], buffers=packed[1:])


def unpack_or_failure(packed: Packed, what: str = "gave a result that cannot be loaded:") -> Any:
    """The value, or a `Failure` whose summary begins with `what`."""
    try:
        return unpack(packed)
    except Exception as error:
        return Failure.of(error, what)


class Wire:
    """One end of a connection. It raises ConnectionError when the other end is gone.

    If the socket has a timeout, `stalled` is called after each one, with the seconds since data
    last moved, and may raise.
    """

    def __init__(
        self, end: socket.socket, stalled: Callable[[float], None] = lambda _: None
    ) -> None:
        self.socket, self._stalled = end, stalled

    def send(self, packed: Packed) -> None:
        header = b"".join(_SIZE.pack(size) for size in (len(packed), *map(len, packed)))
        small = len(packed[0]) <= _SMALL_BYTES
        for part in [header + packed[0], *packed[1:]] if small else [header, *packed]:
            self._move(self.socket.send, part)

    def receive(self) -> Packed:
        (count,) = _SIZE.unpack(self._read(_SIZE.size))
        return [self._read(size) for (size,) in _SIZE.iter_unpack(self._read(count * _SIZE.size))]

    def _read(self, size: int) -> Any:
        # NumPy's memory is not cleared first, and comes in huge pages.
        buffer = bytearray(size) if size <= _SMALL_BYTES else np.empty(size, np.uint8)
        self._move(self.socket.recv_into, buffer)
        return buffer

    def _move(self, move: Callable[[memoryview], int], buffer: Any) -> None:
        rest, waited = memoryview(buffer), 0.0
        while rest:
            try:
                moved = move(rest[:_MOST_BYTES_AT_ONCE])
            except TimeoutError:
                waited += self.socket.gettimeout() or 0
                self._stalled(waited)
                continue
            if not moved:
                raise ConnectionError("The connection was closed.")
            rest, waited = rest[moved:], 0.0
