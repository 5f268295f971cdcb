"""The values that a function handed to the Python API reads, each with a digest.

A function's bytecode shows what it takes from its closure, its globals, its defaults and its
object, down to the attribute or the key: ``settings.shift``, ``limits["stress"]``. Only that much
is digested, so that another field of the same object may change freely. The functions that it calls
are followed in turn, as long as they are the user's own.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np

_DEEPEST = 12
"""Values are followed this many references deep."""
_MOST_OBJECTS = 10**6
"""At most this many objects are followed in all, which takes about a second."""
_LOADS = "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_FAST_BORROW", "LOAD_FAST_CHECK"
_STORES = "STORE_GLOBAL", "STORE_DEREF"
_CHANGES = {"append", "extend", "add", "update", "setdefault", "pop", "clear", "put", "write"}
"""A container on which the model calls one of these is its log or its cache."""
_NUMERICAL_LIBRARIES = "scipy", "sklearn", "types", "argparse"
"""Their objects hold parameters. Those of other libraries may hold clocks, handles or caches."""
_PRIVATE_DATA = "scipy.interpolate"
"""Its objects keep their coefficients in private fields. Others keep their caches there."""
_MISSING = object()

Step = tuple[str, Any]
"""Either (".", an attribute's name) or ("[", a key)."""


def values_read(function: Any) -> dict[str, str]:
    """Map each value that a callable reads, as the code spells it, to a digest."""
    reader = _Reader()
    reader.text(function, 0)
    return reader.digests


def is_library(file: str | None) -> bool:
    """Whether code is installed, and not the user's own."""
    installed = file is None or "-packages" in file or file.startswith("<frozen")
    return installed or str(file).startswith(sysconfig.get_path("stdlib"))


class _Reader:
    def __init__(self) -> None:
        self.digests: dict[str, str] = {}
        self._open: set[int] = set()
        self._followed: dict[tuple[int, ...], Any] = {}
        self._objects = 0

    def text(self, value: Any, depth: int) -> str:
        """Describe a value. What a function in it reads goes into `digests`."""
        self._objects += 1
        if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
            return hex(value) if type(value) is int else repr(value)
        if id(value) in self._open or depth > _DEEPEST or self._objects > _MOST_OBJECTS:
            return ""
        self._open.add(id(value))
        try:
            return self._composite(value, depth + 1)
        finally:
            self._open.discard(id(value))

    def _composite(self, value: Any, depth: int) -> str:
        if isinstance(value, CodeType):
            return value.co_code.hex() + self.text((value.co_names, value.co_consts), depth)
        if isinstance(value, Mapping):
            return self.text([*value.items()], depth)
        if isinstance(value, set | frozenset):
            return str(sorted(self.text(item, depth) for item in value))
        if isinstance(value, list | tuple):
            return str([self.text(item, depth) for item in value])
        if inspect.isclass(value) or inspect.ismodule(value):
            methods = vars(value).values() if _is_own(value) and inspect.isclass(value) else ()
            own = [each for each in methods if inspect.isfunction(each)]
            return value.__name__ + self.text(own, depth)
        if hasattr(type(value), "__array__"):
            with contextlib.suppress(Exception):  # One on a GPU refuses.
                array = np.asarray(value)
                data = self.text(array.tolist(), depth).encode() if array.dtype.hasobject else None
                return hashlib.sha256(data or array.tobytes()).hexdigest()
        if callable(value) and (code := self._follow(value, (), {}, depth)):
            return code
        library = type(value).__module__.partition(".")[0] in _NUMERICAL_LIBRARIES
        fields = _fields(value) if library or _is_own(type(value)) else {}
        if library and not type(value).__module__.startswith(_PRIVATE_DATA):
            fields = {name: item for name, item in fields.items() if not name.startswith("_")}
        return type(value).__name__ + self.text(fields, depth)

    def _follow(self, target: Any, given: tuple, keywords: dict[str, Any], depth: int) -> str:
        """Note what a callable reads, with these arguments bound. Return a text of its code."""
        if isinstance(target, functools.partial):
            bound = (*target.args, *given), target.keywords | keywords
            followed = self._follow(target.func, *bound, depth)
            return followed or self.text((target.func, bound), depth)
        if isinstance(target, np.vectorize):
            return self._follow(target.pyfunc, given, keywords, depth)
        if inspect.ismethod(target):
            return self._follow(target.__func__, (target.__self__, *given), keywords, depth)
        if not (inspect.isfunction(target) and not is_library(target.__code__.co_filename)):
            call = inspect.getattr_static(type(target), "__call__", None)
            if inspect.isfunction(call) and _is_own(type(target)):
                return self._follow(call, (target, *given), keywords, depth)
            inner = inspect.getattr_static(target, "__wrapped__", None)
            return self._follow(inner, given, keywords, depth) if inner else ""
        code = target.__code__
        if (key := (id(target), *map(id, given))) not in self._followed:
            self._followed[key] = target, given  # Kept alive, so that no other gets these ids.
            roots = _roots(target, given, keywords)
            for name, steps in _reads(code):
                if name in roots:
                    self._note(name, roots[name], steps, depth)
        return self.text(code, depth)

    def _note(self, label: str, value: Any, steps: list[Step], depth: int) -> None:
        for kind, step in steps:
            if kind == "." and step in _CHANGES and not _is_own(type(value)):
                return
            if (inner := _inside(value, kind, step)) is _MISSING:
                break
            label, value = label + (f".{step}" if kind == "." else f"[{step!r}]"), inner
        # Two functions may each have a value of this name.
        text = self.text(value, depth) + self.digests.get(label, "")
        self.digests[label] = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _is_own(kind: Any) -> bool:
    """Whether a class or a module is the user's. A notebook's has no file."""
    module = inspect.getmodule(kind)
    if module is None or module.__name__ == "__main__":
        return True
    return not is_library(getattr(module, "__file__", None))


def _fields(value: Any) -> dict[str, Any]:
    slots = [
        k
        for each in type(value).__mro__
        for k, v in vars(each).items()
        if inspect.ismemberdescriptor(v)
    ]
    return {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})


def _inside(value: Any, kind: str, step: Any) -> Any:
    """An item or an attribute of a value, if it can be had without running any code."""
    if kind == "[":
        with contextlib.suppress(LookupError, TypeError):
            if type(value) in (dict, list, tuple):
                return value[step]
        return _MISSING
    found = inspect.getattr_static(value, step, _MISSING)
    if inspect.ismodule(value):
        return found if _is_own(value) else _MISSING
    if isinstance(found, property) and found.fget and _is_own(type(value)):
        return functools.partial(found.fget, value)
    if inspect.ismemberdescriptor(found):
        return getattr(value, step, None)
    is_function = inspect.isfunction(found) or isinstance(found, staticmethod | classmethod)
    if is_function and _is_own(value if inspect.isclass(value) else type(value)):
        return getattr(value, step)
    return _MISSING if hasattr(type(found), "__get__") else found


def _roots(function: Any, given: tuple, keywords: dict[str, Any]) -> dict[str, Any]:
    """The values that a function's names stand for, as far as they are known before a call."""
    code = function.__code__
    roots = {k: v for k, v in function.__globals__.items() if k not in code.co_varnames}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell.
            roots[name] = cell.cell_contents
    with contextlib.suppress(TypeError, ValueError):
        bound = inspect.signature(function, follow_wrapped=False).bind_partial(*given, **keywords)
        bound.apply_defaults()
        roots |= bound.arguments
    return roots


def _reads(code: CodeType, outer: bool = True) -> Iterator[tuple[str, list[Step]]]:
    """Each name that the code reads, with the attributes and constant keys that it goes on to."""
    steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    assigned = {step.argval for step in steps if step.opname in _STORES} - set(code.co_cellvars)
    for index, step in enumerate(steps):
        if not step.opname.endswith(_LOADS) or ("FAST" in step.opname and not outer):
            continue
        # One instruction may load two names. What follows it concerns the second.
        *whole, name = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        yield from ((each, []) for each in whole if step.opname.startswith("LOAD"))
        if name not in assigned and (path := _path(steps, index + 1)) is not None:
            yield name, path
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _reads(constant, outer=False)


def _path(steps: list[dis.Instruction], index: int) -> list[Step] | None:
    """The attributes and keys taken from this instruction on, or None if the last is assigned."""
    path: list[Step] = []
    while index + 1 < len(steps):
        first, second = steps[index : index + 2]
        constant = first.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
        if first.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            path, index = [*path, (".", first.argval)], index + 1
        elif constant and (second.opname == "BINARY_SUBSCR" or second.argrepr == "[]"):
            path, index = [*path, ("[", first.argval)], index + 2
        elif constant:
            return None if second.opname == "STORE_SUBSCR" or _is_copy(second, 2) else path
        else:
            augmented = _is_copy(first, 1) and second.opname == "LOAD_ATTR"
            return None if first.opname == "STORE_ATTR" or augmented else path
    return path


def _is_copy(step: dis.Instruction, count: int) -> bool:
    """Whether this begins an assignment such as ``+=``, which keeps `count` operands for later."""
    return step.opname == "COPY" and step.arg == count
