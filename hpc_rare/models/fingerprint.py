"""Telling whether a function handed to the Python API is still the same one.

A run must not resume with a changed model. A function in a notebook has no file to compare, so its
bytecode and the values that it reads are described instead.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np

_MAX_DEPTH = 6
"""How many references deep an object is followed, so that whole libraries are not described.
Stored digests depend on it."""


def describe(target: Any, seen: tuple[int, ...] = ()) -> str:
    """Return text that changes with an object's code, defaults, closure, globals and fields.

    Lists and dicts are left out, and so are names that the code assigns to. Those are usually logs
    and counters, which change as the model runs. `seen` holds the ids of the objects through which
    this one was reached.
    """
    if isinstance(target, bool | int | float | complex | str | bytes | np.generic):
        return repr(target)
    if isinstance(target, np.ndarray):
        return "" if target.dtype.hasobject else hashlib.sha256(target.tobytes()).hexdigest()
    if id(target) in seen or len(seen) > _MAX_DEPTH:
        return ""
    parts: Iterable[Any] = ()
    if isinstance(target, tuple):
        parts = target
    elif isinstance(target, functools.partial):
        parts = target.func, target.args, *target.keywords.values()
    elif inspect.iscode(target):
        parts = target.co_code, target.co_names, target.co_consts
    elif inspect.isfunction(target):
        parts = _function_parts(target)
    elif callable(target) and not inspect.isclass(target):
        owner = getattr(target, "__self__", target)
        call = inspect.getattr_static(target, "__call__", None)
        method = getattr(target, "__func__", None) or call
        if not inspect.isfunction(method):
            return getattr(target, "__name__", type(target).__name__)
        assigned, fields = _assigned(method.__code__), getattr(owner, "__dict__", {})
        parts = method, *(value for name, value in fields.items() if name not in assigned)
    return "".join(f"({describe(part, (*seen, id(target)))})" for part in parts)


def _function_parts(function: Any) -> list[Any]:
    code = function.__code__
    if "site-packages" in code.co_filename and not hasattr(function, "__wrapped__"):
        return [code]
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    names = {name: function.__globals__.get(name) for name in code.co_names}
    for name, cell in cells.items():
        with contextlib.suppress(ValueError):  # An empty cell.
            names[name] = cell.cell_contents
    read = [value for name, value in names.items() if name not in _assigned(code)]
    return [code, function.__defaults__, *(function.__kwdefaults__ or {}).values(), *read]


def _assigned(code: Any) -> set[str]:
    stores = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    return {step.argval for step in dis.get_instructions(code) if step.opname in stores}
