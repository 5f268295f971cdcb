"""Work and replies as bytes.

Anything can travel as a pickle. But nearly every message is a point or its output, and pickling an
array takes longer than all else that the master does with it. So those go as bare numbers.
"""

import pickle
import struct
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_rare.core import RunError
from hpc_rare.runtime.worker import Reply, Worker

Work = tuple[Callable[..., None], *tuple[Any, ...]]
"""A method of `Worker`, followed by its arguments."""

_BARE = 0
"""The first byte of a message of bare numbers. No pickle begins with it."""
_POINTS = struct.Struct("<B?2xI")
"""What comes before points: whether they are extreme, and their count."""
_OUTPUTS = struct.Struct("<B7xdd")
"""What comes before outputs: the seconds in the model, and in all."""


def pack_work(work: Work) -> bytes:
    if work[0] is not Worker.evaluate or len(work) < 3:
        return pickle.dumps(work)
    _, points, extreme = work
    return _POINTS.pack(_BARE, extreme, len(points)) + points.tobytes()


def _unpack_work(message: bytes | bytearray) -> Work:
    if message[0] != _BARE:
        return pickle.loads(message)
    _, extreme, count = _POINTS.unpack_from(message)
    return Worker.evaluate, np.frombuffer(message, offset=_POINTS.size).reshape(count, -1), extreme


def _pack_reply(reply: Reply) -> bytes:
    if reply.outputs is None or not reply.is_plain:
        return pickle.dumps(reply)
    return _OUTPUTS.pack(_BARE, reply.model_seconds, reply.busy_seconds) + reply.outputs.tobytes()


def unpack_reply(message: bytes | bytearray) -> Reply:
    if message[0] != _BARE:
        return pickle.loads(message)
    _, in_model, busy = _OUTPUTS.unpack_from(message)
    outputs = np.frombuffer(message, offset=_OUTPUTS.size)
    return Reply(outputs=outputs, calls=len(outputs), model_seconds=in_model, busy_seconds=busy)


def answer(worker: Worker, message: bytes | bytearray) -> bytes:
    """Do packed work, and return the packed reply.

    Even an unforeseen error becomes a reply, because otherwise the master would wait for ever.
    """
    try:
        return _pack_reply(worker.do(*_unpack_work(message)))
    except BaseException:
        return _pack_reply(Reply(error=RunError(f"a worker failed\n{traceback.format_exc()}")))
