"""Reading one input's distribution, from its table or from a SciPy object.

A law may have several parametrisations, such as a mean and a deviation or a shape and a scale. The
keys that are given decide which is meant. A SciPy object is turned into the table that names it, so
that the stored job can rebuild it without pickle.
"""

import inspect
import keyword
import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.engineering import LAWS
from hpc_rare.inputs.marginals import CLOSED_FORMS, Marginal, Truncated, discrete_law
from hpc_rare.job.fields import finite, listed, number, reported_as, whole
from hpc_rare.job.file import lower_keys
from hpc_rare.job.tabulated import TABULATED_LAWS

_PYTHON_OBJECT = "python-object"
"""The name, in a stored job, of a distribution that is not in SciPy's catalogue."""
_POSITIVE = ("std", "cov", "log_std", "scale", "shape", "size")
LIST_KEYS = ("values", "probabilities", "quantiles", "edges", "exceedance")
_PLACED_LAWS = "normal", "gumbel", "gumbel_min", "gev", "uniform", "beta", "triangular"
"""These laws have a location or ends of their own, and take no `shift`."""
_STORED_SCORES = np.linspace(-4, 4, 33)
"""Where a Python object's quantiles are stored, so that a change of it is noticed on resuming."""
_FAR_SCORES = (-8.0, 8.0)
"""The normal scores at which a discrete law's largest values are taken."""
_LARGEST_COUNT = 55_000
"""The fourth power of a larger count overflows a 64-bit integer."""
_LARGEST_LISTED = 1000
"""Larger listed `values` are mostly sizes or moduli. A beam's formulas take those to the sixth
power, which overflows sooner."""

Form = Callable[..., Any]
"""One parametrisation of a law: a function whose parameters are the job's keys."""


def read_law(name: str, given: Any) -> tuple[dict[str, Any], Marginal]:
    """Read an input's law. A mistake raises JobError, or a ValueError that does not name it.

    Parameters
    ----------
    name : str
        The input's name, for messages.
    given : dict or SciPy distribution
        What the job gives for it.

    Returns
    -------
    table : dict
        The input as plain data.
    marginal : Marginal
        Its map from normal scores.
    """
    table = given if isinstance(given, dict) else {"distribution": given}
    table = lower_keys(table, f"inputs.{name}.")
    if "distribution" not in table:
        for key in table:
            if "did you mean" in (hint := suggestion(key, ["distribution"])):
                raise JobError(f"inputs.{name}.{key}: unknown key{hint}")
        raise JobError(f"inputs.{name}.distribution: is missing")
    law, marginal = table.pop("distribution"), None
    if not isinstance(law, str):
        law, parameters, marginal = _from_object(law)
        for key, value in table.items():
            foreign = marginal is not None and key not in ("size", "lower", "upper")
            if foreign or not np.array_equal(parameters.get(key, value), value):
                raise JobError(
                    f"inputs.{name}.{key}: would be ignored, since the SciPy distribution has its "
                    "own parameters. Give it there."
                )
        table |= parameters or {"loc": table.get("loc", 0)}
    law = law.strip().lower().replace("\N{LATIN SMALL LETTER E WITH ACUTE}", "e")
    table = {k: _read_value(f"inputs.{name}.{k}", law, k, value) for k, value in table.items()}

    parameters = {key: value for key, value in table.items() if key != "size"}
    marginal = marginal or _from_table(name, law, parameters)
    lower, upper = parameters.get("lower", -math.inf), parameters.get("upper", math.inf)
    if (lower, upper) != (-math.inf, math.inf) and not isinstance(marginal, NotStored):
        marginal = Truncated(marginal, lower, upper)
    return {"distribution": law, **table}, marginal


def must_be_positive(law: str, key: str) -> bool:
    return key in _POSITIVE and (law, key) != ("gev", "shape")


def _read_value(place: str, law: str, key: str, value: Any) -> Any:
    with reported_as(place, ValueError):
        if key == "size":
            value = whole(value)
        elif key in LIST_KEYS:
            return [finite(item) for item in listed(value)]
        else:
            value = number(value) if key in ("lower", "upper") else finite(value)
        if must_be_positive(law, key) and not value > 0:
            raise ValueError(f"must be above 0, not {value:g}")
    return value


def _from_object(law: Any) -> tuple[str, dict[str, Any], Marginal | None]:
    """Return a SciPy object's name and parameters, and its map if these cannot rebuild it."""
    from hpc_rare.inputs import scipy_laws

    if not scipy_laws.is_distribution(law):
        raise ValueError(f"needs a distribution, as a table or from SciPy, not {reprlib.repr(law)}")
    named = scipy_laws.name_and_parameters(law)
    if named and all(np.ndim(v) == 0 and np.isfinite(v) for v in named[1].values()):
        name, parameters = named
        return name, {_key_for(key, parameters): v for key, v in parameters.items()}, None
    marginal = scipy_laws.from_distribution(law)
    quantiles = [float(f"{value:.8g}") for value in marginal(_STORED_SCORES)]
    return _PYTHON_OBJECT, {"quantiles": quantiles}, marginal


def _from_table(name: str, law: str, parameters: dict[str, Any]) -> Marginal:
    """Return the law before truncation, and remove the `parameters` that define it.

    Any `lower` and `upper` that are left over truncate the law.
    """
    if law == _PYTHON_OBJECT:
        return NotStored(name)
    if law in TABULATED_LAWS:
        form = _choose(name, law, [TABULATED_LAWS[law]], parameters)
        return form(**_take(form, parameters))

    family, arguments, by_handbook = in_scipy(name, law, parameters)
    if family in CLOSED_FORMS and by_handbook:
        return CLOSED_FORMS[family](**arguments)

    from hpc_rare.inputs import scipy_laws

    return scipy_laws.from_name(family, arguments)


def in_scipy(name: str, law: str, parameters: dict[str, Any]) -> tuple[str, dict[str, Any], bool]:
    """Return a law's family and arguments in SciPy, and whether a handbook's keys gave them.

    The `parameters` that define it are removed. They may be arrays.
    """
    family, forms = LAWS.get(law, (law, []))
    if "cov" in parameters and forms:
        if "std" in parameters:
            raise ValueError("give std or cov, not both")
        if not np.all(parameters.get("mean")):
            raise ValueError("cov needs a mean other than 0; otherwise give std")
        parameters["std"] = parameters.pop("cov") * abs(parameters["mean"])
    shift = _take_shift(law, parameters)
    by_handbook = any(_fits(form, parameters) for form in forms)
    form = _choose(
        name, law, forms if by_handbook else [*forms, _scipy_form(name, family)], parameters
    )
    arguments = form(**_take(form, parameters))
    if shift is not None:
        arguments["loc"] = arguments.get("loc", 0) + shift
    return family, arguments, by_handbook


def _take_shift(law: str, parameters: dict[str, Any]) -> Any:
    """Remove the `shift`, if there is one. A `mean` is that of the input, so it loses the shift."""
    if (shift := parameters.pop("shift", None)) is None:
        return None
    if "loc" in parameters:
        raise ValueError("give shift or loc, not both")
    if law in _PLACED_LAWS or (law, "std" in parameters) == ("exponential", True):
        raise ValueError(f"shift would be ignored, since the other keys already place this {law}")
    if "mean" in parameters:
        if not np.all(parameters["mean"] > shift):
            raise ValueError("the mean is that of the shifted input, and must be above shift")
        parameters["mean"] = parameters["mean"] - shift
    return shift


def _scipy_form(name: str, family: str) -> Form:
    """Return the parametrisation that SciPy gives this family."""
    from hpc_rare.inputs import scipy_laws

    catalogue = scipy_laws.catalogue()
    if family not in catalogue:
        hint = suggestion(family, [*LAWS, *TABULATED_LAWS])
        hint = hint if "did you mean" in hint else suggestion(family, catalogue) or hint
        raise JobError(f"inputs.{name}.distribution: {family!r} is not known{hint}")
    keys = scipy_laws.parameter_names(catalogue[family])
    # Keys are read in lower case, so hypergeom's n and N need names of their own.
    spelt = {_key_for(key, keys): key for key in keys}

    def form(**given: float) -> dict[str, float]:
        return {spelt[key]: value for key, value in given.items()}

    only, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
    vars(form)["__signature__"] = inspect.Signature(
        [inspect.Parameter(k, only, default=0 if k in ("loc", "scale") else empty) for k in spelt]
    )
    return form


def _key_for(parameter: str, parameters: list[str] | dict[str, Any]) -> str:
    """Return the job's key for one of a SciPy family's `parameters`."""
    clashes = parameter != parameter.lower() and parameter.lower() in parameters
    key = f"capital_{parameter.lower()}" if clashes else parameter.lower()
    return f"{key}_" if keyword.iskeyword(key) else key


def _keys(form: Form) -> tuple[list[str], list[str]]:
    """Return the required keys of a parametrisation, and all of its keys."""
    parameters = inspect.signature(form).parameters
    return [key for key, p in parameters.items() if p.default is p.empty], list(parameters)


def _fits(form: Form, parameters: dict[str, Any]) -> bool:
    required, allowed = _keys(form)
    return set(required) <= set(parameters) <= {*allowed, "lower", "upper"}


def _choose(name: str, law: str, forms: list[Form], parameters: dict[str, Any]) -> Form:
    """Return the first parametrisation that fits the keys given, or say what is wrong with them."""
    # A handbook law with no parameters is a slip, though SciPy has defaults for them all.
    fitting = [form for form in forms if _fits(form, parameters)]
    if fitting and (law not in LAWS or _keys(fitting[0])[0] or {"loc", "scale"} & {*parameters}):
        return fitting[0]
    known = {key: None for form in forms for key in _keys(form)[1]}
    known |= dict.fromkeys([*(["cov"] if "std" in known else []), "lower", "upper", "size"])
    known |= dict.fromkeys(["shift"] * (law not in (*_PLACED_LAWS, *TABULATED_LAWS)))
    for key in parameters:
        if key not in known:
            raise JobError(f"inputs.{name}.{key}: unknown key for {law}{suggestion(key, known)}")
    ways = [" and ".join(_keys(f)[0]).replace("and std", "and std (or cov)") for f in forms]
    raise ValueError(f"{law} needs {', or '.join(filter(None, ways))}")


def _take(form: Form, parameters: dict[str, Any]) -> dict[str, Any]:
    return {key: parameters.pop(key) for key in _keys(form)[1] if key in parameters}


def is_integer(marginal: Marginal) -> bool:
    """Return whether a marginal is discrete and has only whole values."""
    law = discrete_law(marginal)
    return law is not None and bool(np.all(law.values == np.round(law.values)))


def is_large(table: dict[str, Any], marginal: Marginal) -> bool:
    """Return whether a discrete input has values whose products may overflow an integer."""
    largest = _LARGEST_LISTED if "values" in table else _LARGEST_COUNT
    return is_integer(marginal) and bool(np.abs(marginal(np.array(_FAR_SCORES))).max() > largest)


class NotStored:
    """The marginal, in a stored job, of an input whose distribution was a Python object.

    A run directory holds no code, so calling it raises JobError.
    """

    def __init__(self, name: str):
        self._name = name

    def __call__(self, score: Floats) -> Floats:
        raise JobError(
            f"inputs.{self._name}: its distribution was a Python object, which a run directory "
            "cannot hold, so its values cannot be rebuilt from there"
        )
