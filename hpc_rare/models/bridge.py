"""A model that a UM-Bridge server offers over HTTP.

The protocol is four requests of JSON. They are made here, because its own client hides the HTTP
status, which alone tells a gateway's outage from a crash of the model.
"""

import copy
import http.client
import itertools
import json
import math
import time
import urllib.error
import urllib.request
from typing import Any, Self

import numpy as np

from hpc_rare.core import Floats, JobError, MachineError
from hpc_rare.inputs.space import Column, coordinates, labels
from hpc_rare.models.model import Crash, Outputs, SetupError, timed_out

_GREETING = 3600
"""Seconds in which a server must say what its model takes. A load balancer may have to queue a job
for that."""
_OUTAGES = 429, 502, 503, 504
"""With these statuses a gateway says that it cannot reach the model at present."""
_PATIENCE = 120.0
"""An outage is waited out for this many seconds, in which a server can be started again."""
_PAUSES = 0.25, 8.0
"""The seconds between tries double from the first of these to the second."""


class Bridge:
    """A `Simulator` that sends the inputs, in the job's order, to the model `name` at `url`.

    Its outputs are named y0, y1 and so on, unless there is only one or `responses` names them.
    Those may name each value, or else each of the model's output vectors as an array. With
    `as_array`, all the values are one array. `timeout` is that of one simulation.
    """

    vectorized, in_process = False, True

    def __init__(
        self,
        url: str,
        name: str,
        config: dict[str, Any],
        columns: tuple[Column, ...],
        responses: list[str] | None,
        as_array: bool = False,
        timeout: float | None = None,
    ):
        self._url, self._name, self._config = url.rstrip("/"), name, config
        self._columns, self._responses, self._as_array = columns, responses, as_array
        self._timeout, self._down_since = timeout, math.inf

    @property
    def uses(self) -> set[str]:
        return {column.name for column in self._columns}

    def shared_by(self, workers: int) -> Self:
        """A server may take one request at a time, so each can wait for those of all the others."""
        shared = copy.copy(self)
        shared._timeout = self._timeout and self._timeout * workers
        return shared

    def prepare(self) -> None:
        try:
            if self._name not in (models := self._ask("Info", None, _GREETING)["models"]):
                raise JobError(f"model.umbridge: the server has no {self._name}, only {models}")
            sizes = list(map(int, self._ask("InputSizes", {}, _GREETING)["inputSizes"]))
            outputs = list(map(int, self._ask("OutputSizes", {}, _GREETING)["outputSizes"]))
        except (Crash, SetupError, KeyError, TypeError, ValueError) as error:
            raise JobError(
                f"model.umbridge: no UM-Bridge server answers at {self._url} ({error!s:.200})"
            ) from None
        self._ends = [0, *itertools.accumulate(sizes)]
        if (given := len(labels(self._columns))) != self._ends[-1]:
            raise JobError(
                f"inputs: {self._name} takes {sum(sizes)} values, and the job has {given}"
            )
        if self._responses and len(self._responses) not in (sum(outputs), len(outputs)):
            vectors = f"{len(outputs)} vector{'s' * (len(outputs) > 1)}"
            raise JobError(f"model.responses: {self._name} has {sum(outputs)} outputs in {vectors}")

    def __call__(self, points: Floats) -> Outputs:
        point = points[0, coordinates(self._columns)].tolist()
        vectors = [point[a:b] for a, b in itertools.pairwise(self._ends)]
        answer = self._ask("Evaluate", {"input": vectors}, self._timeout)
        try:
            given = [np.array(each, dtype=float) for each in answer["output"]]
            values = np.concatenate(given).tolist()
        except (KeyError, TypeError, ValueError):
            raise Crash("the server gave no numbers; its own log may say why") from None
        if len(values) == 1 and not self._responses:
            return values[0]
        if self._responses and len(self._responses) != len(values):
            arrays = (each[None] if len(each) > 1 else each for each in given)
            return dict(zip(self._responses, arrays, strict=True))
        if self._as_array and not self._responses:
            return np.array([values])
        names = self._responses or [f"y{index}" for index in range(len(values))]
        return dict(zip(names, values, strict=True))

    def _ask(self, path: str, keys: dict[str, Any] | None, seconds: float | None) -> Any:
        """The server's answer, once any outage is over. With no `keys`, this is the first word."""
        body = None if keys is None else {"name": self._name, "config": self._config, **keys}
        pause = _PAUSES[0]
        while True:
            try:
                status, text = _request(f"{self._url}/{path}", body, seconds)
            except TimeoutError:
                raise Crash(timed_out(seconds or 0)) from None
            except (OSError, http.client.HTTPException) as error:
                cause = str(getattr(error, "reason", error))
                if keys is None and isinstance(error, urllib.error.URLError):
                    raise SetupError(cause) from None  # The address is more likely wrong.
            else:
                if status not in _OUTAGES:
                    self._down_since = math.inf
                    return _answer(status, text)
                cause = f"status {status}"
            self._down_since = min(self._down_since, time.monotonic())
            if time.monotonic() - self._down_since > _PATIENCE:
                raise MachineError(
                    f"the UM-Bridge server at {self._url} has not answered for {_PATIENCE:g} s "
                    f"({cause:.100}). Start it again, then repeat the command to resume."
                )
            time.sleep(pause)
            pause = min(2 * pause, _PAUSES[1])


def _request(url: str, body: dict[str, Any] | None, seconds: float | None) -> tuple[int, bytes]:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
    try:
        with urllib.request.urlopen(request, timeout=seconds) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.read()


def _answer(status: int, text: bytes) -> Any:
    """A server whose model has raised answers with plain text."""
    try:
        answer = json.loads(text)
    except ValueError:
        raise Crash(f"the server gave status {status}; its own log may say why") from None
    if isinstance(answer, dict) and (error := answer.get("error")):
        is_ours = any(kind in str(error) for kind in ("InvalidInput", "ModelNotFound"))
        raise (SetupError if is_ours else Crash)(f"the server reports {error!s:.300}")
    return answer
