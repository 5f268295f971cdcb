"""What the job has assumed: its inputs' laws, their dependence, and its formulas."""

from typing import Any

from hpc_rare.job.job import Job
from hpc_rare.report.document import Document
from hpc_rare.report.numbers import number
from hpc_rare.report.result import Result

_MOST_VALUES = 8
"""The most values of a list that are shown, to keep the page short."""


def shown(value: Any, digits: int = 4) -> str:
    """Any value of a job, as text."""
    if isinstance(value, dict):
        pairs = {key: item for key, item in value.items() if item not in ([], {})}
        forms = {key: "{{{}}}" if isinstance(item, dict) else "{}" for key, item in pairs.items()}
        return "; ".join(f"{k} = {forms[k].format(shown(v, digits))}" for k, v in pairs.items())
    if isinstance(value, list | tuple):
        items = [shown(item, digits) for item in value[:_MOST_VALUES]]
        more = f"; … {len(value):,} in all" * (len(value) > len(items))
        return items[0] if len(value) == 1 else f"[{'; '.join(items)}{more}]"
    if isinstance(value, float):
        return number(value, digits)
    return "not known" if value is None else str(value)


def inputs(page: Document, job: Job, result: Result) -> None:
    labels, rows = job.labels, []
    for name, table in job.inputs.items():
        keys = {**job.laws[name], **table}
        keys |= {"fit": f"{len(table['fit']):,} measurements"} if "fit" in table else {}
        law = keys.pop("distribution") + " field" * (name in job.scope.fields)
        own = labels.descriptions.get(name, ""), labels.units.get(name, "")
        fractile = labels.characteristics.get(name)
        characteristic = f"{number(100 * fractile, 6)}% fractile" if fractile else ""
        rows.append((name, *own, law, shown(keys, 6), characteristic))
    if rows:
        page.heading("Assumptions")
    page.table(rows, ("input", "meaning", "unit", "distribution", "given by", "characteristic"))
    if fits := result.details.get("fits"):
        keys_of_fit = list(dict.fromkeys(key for row in fits.values() for key in row))
        cells = [[name, *(shown(row.get(k)) for k in keys_of_fit)] for name, row in fits.items()]
        page.table(cells, ["fitted input", *(key.replace("_", " ") for key in keys_of_fit)])
    given = job.tables()
    for name in ("dependence", "constants", "derived", "limit_states", "optimize"):
        own_table = {key: v for key, v in given.get(name, {}).items() if v not in ([], {})}
        cells = [[key, shown(v, 10), labels.units.get(key, "")] for key, v in own_table.items()]
        page.table(cells, (name.replace("_", " "), "given as", "unit"))
    others = {*job.inputs, *given.get("constants", {}), *given.get("derived", {})}
    page.table([row for row in labels.units.items() if row[0] not in others], ("output", "unit"))
