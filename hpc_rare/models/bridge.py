"""A model that a UM-Bridge server offers over HTTP."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError, MachineError
from hpc_rare.inputs.space import Column, coordinates, labels
from hpc_rare.models.model import Crash, Outputs, SetupError
from hpc_rare.models.timer import Expired, time_limit

_GREETING = 30
"""Seconds in which a server must say what its model takes."""


class Bridge:
    """A `Simulator` that sends the inputs, in the job's order, to the model `name` at `url`.

    Its outputs are named y0, y1 and so on, unless there is only one or `responses` names them.
    Those may name each value, or else each of the model's output vectors as an array. With
    `as_array`, all the values are one array.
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
    ):
        self._url, self._name, self._config = url.rstrip("/"), name, config
        self._columns, self._responses, self._as_array = columns, responses, as_array
        self._client: Any = None

    @property
    def uses(self) -> set[str]:
        return {column.name for column in self._columns}

    def prepare(self) -> None:
        try:
            import umbridge
        except ImportError:
            raise JobError('model.umbridge: needs `pip install "hpc-rare[umbridge]"`') from None
        try:
            with time_limit(_GREETING):
                self._client = umbridge.HTTPModel(self._url, self._name)
                sizes = self._client.get_input_sizes(self._config)
                outputs = self._client.get_output_sizes(self._config)
        except (OSError, Expired):
            raise JobError(f"model.umbridge: no UM-Bridge server answers at {self._url}") from None
        except Exception as error:  # The client raises no narrower kind.
            raise JobError(f"model.umbridge: {error}") from None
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
        with self._reporting():
            given = [np.array(each, dtype=float) for each in self._client(vectors, self._config)]
        values = np.concatenate(given).tolist()
        if len(values) == 1 and not self._responses:
            return values[0]
        if self._responses and len(self._responses) != len(values):
            arrays = (each[None] if len(each) > 1 else each for each in given)
            return dict(zip(self._responses, arrays, strict=True))
        if self._as_array and not self._responses:
            return np.array([values])
        names = self._responses or [f"y{index}" for index in range(len(values))]
        return dict(zip(names, values, strict=True))

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        """A server that is gone is no crash. One whose model raised answers with plain text."""
        try:
            yield
        except (ValueError, TypeError):
            raise Crash("the server gave no numbers; its own log may say why") from None
        except OSError:
            raise MachineError(
                f"the UM-Bridge server at {self._url} does not answer. Start it again, then "
                "repeat the command to resume."
            ) from None
        except Exception as error:
            raise (SetupError if "InvalidInput" in str(error) else Crash)(str(error)) from None
