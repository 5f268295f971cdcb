"""The outcome of a run, as the Python API returns it."""

import html
from dataclasses import dataclass

from hpc_rare.report import text
from hpc_rare.report.fields import ResultFields


@dataclass(frozen=True, repr=False)
class Result(ResultFields):
    """The outcome of a run. What is not known is None.

    Attributes
    ----------
    status : "complete" or "stopped"
        A stopped run resumes when it is started again.
    method, quantity : str
        As in the job.
    question : str
        What was estimated, such as ``P[g > 0.95]``.
    estimate : float or None
        None with an interval that starts at 0 means that only an upper bound is known.
    interval : (float, float) or None
        Covers the true value with probability `confidence`, unless `warnings` says otherwise.
    cov : float or None
        The estimate's coefficient of variation.
    calls, failed_calls : int
        Model evaluations over all restarts, and how many of them gave no output. With a coarse
        model, `calls` is the total cost in calls of the fine one.
    warnings : list of str
        Reasons to distrust the result, each with its remedy.
    seed : int
        The seed that reproduces the result.
    stopped_by : str or None
        What stopped the run early: a signal's name, "max_time", "max_calls" or "allocation".
    details : dict
        The method's diagnostics.
    time : dict
        Seconds spent, by kind.
    bounds : (float, float) or None
        From `lipschitz`. ``details["bounds_are"]`` says whether they are certain or estimated.
    diagnostics : list of dict
        For each of the `warnings`, in their order: its `code`, which a program can act on, and
        its `text`.
    """

    def __repr__(self) -> str:
        return "\n".join([f"<Result {text.caption(self)}>", *text.warning_lines(self)])

    def _repr_html_(self) -> str:
        """A table for notebooks. The names of inputs come from the user, so all is escaped."""
        rows = [*text.rows(self), *(("warning", warning) for warning in self.warnings)]
        cell = '<td style="text-align: left; white-space: pre-line">{}</td>'
        body = "".join(f"<tr>{(2 * cell).format(*map(html.escape, row))}</tr>" for row in rows)
        return f"<table><caption>{html.escape(text.headline(self))}</caption>{body}</table>"
