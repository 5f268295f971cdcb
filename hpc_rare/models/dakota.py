"""The parameters and results files of Dakota's fork interface, in its standard format.

A driver is called with the names of the two files as its last arguments, unless its command
places them itself. It also finds them in its environment. It reads the first, and
writes a value for each response into the second, perhaps with a label after it.
"""

import re
from pathlib import Path

from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.inputs.space import Column
from hpc_rare.models.model import Crash, Reading, SetupError
from hpc_rare.models.output import read_number

PARAMETERS, RESULTS = "params.in", "results.out"
_FILES = {"PARAMETERS": PARAMETERS, "RESULTS": RESULTS}
_PLACE = re.compile(r"(?<![${])\{(PARAMETERS|RESULTS)\}")
_VALUE = re.compile(r"[-+\u2212]?(?:\.?\d|(?:nan|inf|infinity)$)", re.IGNORECASE)


def variables(folder: Path) -> dict[str, str]:
    names = {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS}
    return {variable: str(folder / name) for variable, name in names.items()}


def with_files(words: list[str], shell: bool) -> list[str]:
    """A driver's command, with the names of the two files in it."""
    placed = [_PLACE.sub(lambda place: _FILES[place[1]], word) for word in words]
    if placed != words or (shell and "DAKOTA_RESULTS_FILE" in words[-1]):
        return placed
    files = list(_FILES.values())
    return [*words[:-1], " ".join([words[-1], *files])] if shell else words + files


def parameters_template(columns: tuple[Column, ...], responses: list[str]) -> str:
    """The text of a parameters file, with a token for each value. It asks for no derivatives."""
    tokens = []
    for column in columns:
        form = "d" if column.integer else ".16e"
        for number, label in enumerate(column.labels, 1):
            descriptor = column.name if column.size is None else f"{column.name}_{number}"
            tokens.append((f"{{{{{label}:>24{form}}}}}", descriptor))
    names = ["response_fn_1" if name == OUTPUT else name for name in responses]
    lines = [
        f"{len(tokens):24} variables",
        *(f"{token} {descriptor}" for token, descriptor in tokens),
        f"{len(names):24} functions",
        *(f"{1:24} ASV_{number}:{name}" for number, name in enumerate(names, 1)),
        f"{len(tokens):24} derivative_variables",
        *(f"{number:24} DVV_{number}:{name}" for number, (_, name) in enumerate(tokens, 1)),
        f"{0:24} analysis_components",
        f"{1:24} eval_id",
    ]
    return "".join(f"{line}\n" for line in lines)


def read_results(text: str, responses: list[str]) -> dict[str, Reading]:
    """Match the values to the responses by their labels if all have one, and else in order."""
    words = re.sub(r"\[[^][]*\]", " ", text.lstrip("\ufeff")).replace("[", " ").replace("]", " ")
    values: list[list[str]] = []
    for word in words.split():
        if word.lower().startswith("fail") and not values:
            raise Crash(f"its {RESULTS} says {word:.40}")
        if _VALUE.match(word):
            values.append([word])
        elif values:
            values[-1].append(word)
    if len(values) < len(responses):
        raise Crash(f"its {RESULTS} has {len(values)} of {len(responses)} values")
    if len(values) > len(responses):
        raise SetupError(f"{RESULTS} has {len(values)} values; name them all in model.responses")
    by_label = {value[1].lower(): value for value in values if len(value) > 1}
    if all(name.lower() in by_label for name in responses):
        values = [by_label[name.lower()] for name in responses]
    for name, value in zip(responses, values, strict=True):
        if name.lower() in by_label and by_label[name.lower()] is not value:
            raise SetupError(f"{RESULTS} has `{name}` at another place than model.responses has")
    pairs = zip(responses, values, strict=True)
    return {name: read_number(" ".join(value), r"\A(\S+)") for name, value in pairs}
