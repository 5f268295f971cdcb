"""How a table of simulations says that one gave no output.

It may be a word in place of the output, a column with each run's status, or a stand-in number such
as 1e12. Any of them, if it were fitted as an output, would ruin a surrogate.
"""

import re

import numpy as np

from hpc_rare.core import Bools, Floats
from hpc_rare.files.sheet import Sheet, is_number, key_of
from hpc_rare.files.text import TERMINAL_CODES

_CRASHED = {
    *("diverged", "divergence", "notconverged", "nonconverged", "unconverged", "noconvergence"),
    *("crashed", "crash", "error", "aborted", "abort", "timeout", "timedout", "killed"),
    *("cancelled", "canceled", "invalid", "incomplete", "running", "pending", "outofmemory"),
}
_FINISHED = {
    *("ok", "okay", "success", "successful", "succeeded", "done", "converged", "complete"),
    *("completed", "finished", "normal", "valid", "good", "evaluated"),
}
_SPREADSHEET_ERRORS = {"#n/a", "#num!", "#value!", "#div/0!"}
_NO_OUTPUT = _CRASHED | _SPREADSHEET_ERRORS | {"nan", "failed", "fail", "na", "n/a"}
_YES, _NO = {"1", "1.0", "true", "yes", "y", "t"}, {"0", "0.0", "false", "no", "n", "f"}
_STATUS = re.compile(r"status|^(?:job)?state$|^convergence$|flag$|^fail(?:ed)?$")
_EXIT_CODE = re.compile(r"(?:exit|return|error)(?:code|status)|rc|ierr")

_STAND_IN = re.compile(r"-?(?:9\.99+0*e\+\d+|1\.0+e\+(?!0[0-5])\d+|1\.7976\de\+308|3\.4028\de\+38)")
"""Six digits of a usual stand-in: all nines, a power of ten from 1e6, or the largest float."""
_LEAST_STAND_IN = 999
"""Smaller values, such as 9.99, are taken as real outputs."""
_STAND_IN_GAP = 10
"""A stand-in must also lie this many times as far from the median as any real output."""
_OUTLIER_GAP = 1e4
"""Outputs are outliers if they lie this many times as far from the median as the next nearer."""
_FEWEST_OUTPUTS = 5
"""With fewer distinct outputs, neither stand-ins nor outliers are looked for."""


def _name(title: str) -> str:
    """The key of a column that may be headed by a question, such as "is_converged" or "OK?"."""
    return re.sub(r"^(?:is|has|run|solver)(?=.)|\?$", "", key_of(title))


def _words(sheet: Sheet, place: int) -> list[str]:
    cells = (TERMINAL_CODES.sub("", cell).strip(".!*") for cell in sheet.column(place))
    return list(map(key_of, cells))


def is_status(sheet: Sheet, place: int) -> bool:
    """Whether a column says how each simulation ended, by its name or by its words."""
    name, words = _name(sheet.header[place]), set(_words(sheet, place))
    flag = name in _FINISHED | _CRASHED and words <= _YES | _NO
    return bool(_STATUS.search(name) or _EXIT_CODE.fullmatch(name) or flag or words & _CRASHED)


def marked_rows(sheet: Sheet, output: int, others: list[int]) -> tuple[Bools, list[str]]:
    """Which rows have no output, by its own cell or by one of the `others`, and any doubts."""
    crashed = np.array([key_of(cell) in _NO_OUTPUT for cell in sheet.column(output)], dtype=bool)
    doubts = []
    for place in (place for place in others if is_status(sheet, place)):
        name, words = _name(title := sheet.header[place]), _words(sheet, place)
        bad = _CRASHED | ({"failed"} if _STATUS.search(name) else set())
        if _EXIT_CODE.fullmatch(name):
            bad |= {word for word in words if is_number(word) and word not in _NO}
        if name in _FINISHED:
            bad |= _NO
        elif name in _CRASHED:
            bad |= _YES
        crashed |= np.array([word in bad for word in words], dtype=bool)
        rest = {word for word, out in zip(words, crashed, strict=True) if not out} - {""}
        if _STATUS.search(name) and rest - _FINISHED and len(rest) > 1:
            doubts.append(
                f"The column {title} of {sheet.path.name} has the status values "
                f"{', '.join(sorted(rest)):.100}, and all their rows were used. If one of "
                "them means that there is no output, write `failed` in the output's cell. Then "
                "rename the column."
            )
    return crashed, doubts


def stand_ins(outputs: Floats, file: str) -> tuple[Bools, list[str]]:
    """Which of ``(n,)`` outputs only stand in for a crash, and warnings of those and outliers."""
    values = np.unique(outputs[np.isfinite(outputs)])
    usual = [abs(y) >= _LEAST_STAND_IN and _STAND_IN.fullmatch(f"{y:.5e}") for y in values]
    real = values[~np.array(usual, dtype=bool)]
    if len(real) < _FEWEST_OUTPUTS:
        return np.zeros(len(outputs), dtype=bool), []
    distances, doubts = np.sort(np.abs(real - (centre := np.median(real)))), []
    with np.errstate(over="ignore"):
        far = np.isfinite(outputs) & (np.abs(outputs - centre) > _STAND_IN_GAP * distances[-1])
        upper = distances[len(real) // 2 :]
        gaps = np.flatnonzero(upper[1:] > _OUTLIER_GAP * upper[:-1])
    if far.any():
        doubts.append(
            f"{far.sum():,} outputs in {file} are {outputs[far][0]:g} or a like value, far from "
            "all the others. They were taken to mean that the simulation gave no output."
        )
    for value in (0, -1):
        others = real[real != value]
        apart = np.abs(others - value).min() > np.ptp(others) / 2
        if apart and (count := np.count_nonzero(outputs == value)) > 1:
            doubts.append(
                f"{count:,} outputs in {file} are exactly {value}, apart from all the others. If "
                "those runs diverged, write `failed`."
            )
    if len(gaps):
        doubts.append(
            f"{len(upper) - gaps[0] - 1:,} outputs in {file} are outliers, as far out as "
            f"{real[np.argmax(np.abs(real - centre))]:g}. If those runs diverged, write `failed`."
        )
    return far, doubts
