"""The keywords of the Python API, typed for editors and type checkers.

They are the keys of the job file, and docs/job-file.md says what each means. A test holds this
list to the job's schema.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, TypedDict, TypeVar, get_args

from numpy.typing import ArrayLike

from hpc_rare.models.reference import Reference

F = TypeVar("F", bound=Callable[..., Any])
Function = Callable[..., Any] | str | None
Correlations = Sequence[Sequence[str | float] | Mapping[str, Any]] | Mapping[str, Any] | None
Place = str | os.PathLike[str]

_KEYS_FOR_CODE = {
    "model": ("python", "step", "coordinate"),
    "method": ("kernel", "sampler"),
    "dependence": ("log_density",),
}


class Keywords(TypedDict, total=False):
    """What every function that runs a job takes. A keyword that is None counts as not given."""

    # Whole tables
    constants: Mapping[str, float | Sequence[float]] | None
    derived: Mapping[str, str] | None
    limit_states: Mapping[str, str] | None
    sweep: Mapping[str, ArrayLike] | None
    optimize: Mapping[str, Any] | None
    report: Mapping[str, Any] | None
    # [goal]
    formula: str | None
    event: str | None
    above: ArrayLike | None
    below: ArrayLike | None
    given: float | str | None
    observed: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None
    probability: float | None
    tail: Literal["upper", "lower"] | None
    log_output: bool | None
    cov: float | None
    confidence: float | None
    # [dependence]
    spearman: Correlations
    pearson: Correlations
    copulas: Sequence[Mapping[str, Any]] | None
    log_density: Function
    # [model]
    vectorized: bool | None
    retries: int | None
    on_failure: Literal["stop", "event", "safe"] | None
    command: str | Sequence[Place] | None
    shell: bool | None
    templates: Place | Sequence[Place] | None
    files: Place | Sequence[Place] | None
    links: Place | Sequence[Place] | None
    output: Mapping[str, str | int] | None
    outputs: Mapping[str, Mapping[str, str | int]] | None
    finished: Mapping[str, str] | str | None
    timeout: float | str | None
    grace: float | str | None
    cores: int | None
    gpus: int | None
    interface: Literal["dakota"] | None
    responses: Sequence[str] | None
    umbridge: Mapping[str, Any] | str | None
    coarse: Function | Mapping[str, Any]
    coarse_cost: float | None
    keep: bool | None
    scratch: Place | None
    stochastic: bool | None
    state: Place | Sequence[Place] | None
    horizon: int | None
    noise: int | None
    absorbed_below: float | None
    max_steps: int | None
    # [method]
    method: str | None
    calls: int | None
    modes: Literal["search", "trust"] | None
    walks: int | None
    batch_size: int | None
    steps: int | None
    kernel: Function
    sampler: Function
    last_particle: bool | None
    ties: str | None
    depth: float | None
    truncation: str | None
    until: float | None
    pilot: Place | None
    proposal: Mapping[str, Any] | None
    samples: int | None
    kept: float | None
    levels: ArrayLike | None
    starts: int | None
    difference: float | None
    constant: ArrayLike | Mapping[str, float] | None
    order: str | None
    chains: int | None
    design: str | None
    design_size: int | None
    rarity: float | None
    data: Place | None
    data_output: str | None
    sheet: str | None
    points: int | None
    pending: int | str | None
    criterion: str | None
    sampling_density: Literal["probability", "square-root"] | None
    covariance: str | None
    trend: str | None
    fit: str | None
    # [run]
    seed: int | None
    max_calls: int | None
    max_time: float | str | None
    checkpoint_interval: float | str | None
    grain: Literal["auto", "batch", "evaluation"] | None
    schedule: Literal["fixed", "arrival"] | None
    # Beyond the job
    out: Place | None
    workers: int | None
    executor: Executor | None
    accept_model_change: bool
    retry_failed: bool


class JobKeywords(Keywords, total=False):
    """`run` also takes the keys that the other functions set through their own arguments."""

    quantity: Literal["probability", "quantile", "mean"] | None
    python: Function
    start: ArrayLike | None
    step: Function
    coordinate: Function


def listing_keywords(function: F) -> F:
    """Spell out a function's ``**keywords`` in its signature, so that `help` lists them."""
    *named, rest = inspect.signature(function).parameters.values()
    for key, kind in get_args(rest.annotation)[0].__annotations__.items():
        named.append(inspect.Parameter(key, rest.KEYWORD_ONLY, default=None, annotation=kind))
    vars(function)["__signature__"] = inspect.signature(function).replace(parameters=named)
    return function


def with_references(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords with a reference in place of each function, as a job holds it."""
    keywords = dict(given)
    for table, keys in _KEYS_FOR_CODE.items():
        for key in keys:
            if keywords.get(key) is not None and not isinstance(keywords[key], str):
                keywords[key] = Reference.to(f"{table}.{key}", keywords[key])

    coarse, key = keywords.get("coarse"), "model.coarse.python"
    if callable(coarse):
        keywords["coarse"] = Reference.to(key, coarse)
    elif isinstance(coarse, Mapping) and callable(coarse.get("python")):
        keywords["coarse"] = {**coarse, "python": Reference.to(key, coarse["python"])}
    return keywords
