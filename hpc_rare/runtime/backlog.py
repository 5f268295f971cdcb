"""The replies that are waiting for the master, taken together.

Nearly every reply has outputs and nothing else. Such replies are joined into one, which goes to the
journal in one write. So the further the master falls behind, the less each reply costs it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_rare.runtime.failures import Attempt, Failures
from hpc_rare.runtime.pool import WorkerPool
from hpc_rare.runtime.worker import Reply

_MOST_JOINED = 64
"""More would save nothing, and their workers wait until the last has been taken."""


def take_backlog(
    workers: WorkerPool, failures: Failures, receive: Callable[[Any, Reply], None]
) -> bool:
    """Pass waiting replies to `receive` with their tickets, and return whether there were any."""
    plain: list[tuple[Attempt, Reply]] = []
    try:
        while len(plain) < _MOST_JOINED and (collected := workers.collect(0)):
            ticket, reply = collected
            is_usual = isinstance(ticket, Attempt) and ticket.is_first and not ticket.is_coarse
            if not (is_usual and reply.is_plain):
                receive(ticket, reply)
                return True
            failures.succeeded(reply.worker, ticket.points[0])
            plain.append(collected)
    finally:  # No error may lose the replies that were taken before it.
        if plain:
            receive(*_joined(plain))
    return bool(plain)


def _joined(plain: list[tuple[Attempt, Reply]]) -> tuple[Attempt, Reply]:
    if len(plain) == 1:
        return plain[0]
    attempts, replies = zip(*plain, strict=True)
    outputs = np.concatenate([reply.outputs for reply in replies])
    joined = Reply(replies[0].worker, outputs=outputs, calls=len(outputs))
    joined.model_seconds = sum(reply.model_seconds for reply in replies)
    joined.busy_seconds = sum(reply.busy_seconds for reply in replies)
    return Attempt(np.concatenate([attempt.points for attempt in attempts])), joined
