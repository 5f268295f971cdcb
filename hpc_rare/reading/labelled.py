"""A result with the labels that its job has now, and with the verdict on their target."""

from dataclasses import replace

from hpc_rare.core import Code, Diagnostic, State, reliability_index
from hpc_rare.core.verdict import verdict, worst
from hpc_rare.job.labels import Labels
from hpc_rare.report.result import Result


def labelled(result: Result, labels: Labels, is_own: bool) -> Result:
    """The target is for the job's own question. In a sweep, every value must meet it."""
    given = {"title": labels.title * is_own, "units": labels.units}
    details: State = result.details | {key: value for key, value in given.items() if value}
    if is_own and (target := labels.target):
        doubts = [Diagnostic(Code(each["code"]), "") for each in result.diagnostics]
        for key in details.keys() & {"sweep", "thresholds"}:
            details[key] = [
                row | {"verdict": verdict(row["interval"], target, doubts)} for row in details[key]
            ]
        verdicts = [row["verdict"] for row in details.get("sweep", ())]
        verdicts += [verdict(result.interval, target, doubts)]
        details["target"] = {"probability": target, "beta": reliability_index(target)}
        details["verdict"] = worst([*verdicts, details.get("verdict", verdicts[0])])
    return replace(result, details=details)
