"""The opening of the page: the question in words, the answer, the verdict and the warnings."""

from hpc_rare.core import reliability_index
from hpc_rare.core.verdict import MET, MISSED, NOT_KNOWN, TOO_CLOSE
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.job.job import Job
from hpc_rare.job.model import PathTable
from hpc_rare.report import text
from hpc_rare.report.document import Document
from hpc_rare.report.numbers import digits_to_part, number, span, unit_of
from hpc_rare.report.result import Result

_MEANING = (
    "The interval covers the error of the computation. It takes the model and the distributions as "
    "exact, out to tails that no data may support. A failure mode that is narrow, and that the "
    "output does not lead to, can be missed without a warning."
)
_WARNINGS = (
    "Each of these is a reason why the interval may not hold the truth as often as it says. "
    "Resolve it in the way that it names, or accept it knowingly."
)
_FITS = (
    "Some distributions were fitted to a finite number of measurements. Other samples of that size "
    "would move the probability from about {}. This is apart from the interval above, and assumes "
    "that each distribution has the right form."
)
_VERDICTS = {
    MET: "The target is met: the whole interval lies on its safe side.",
    MISSED: "The target is missed: the whole interval lies on its unsafe side.",
    TOO_CLOSE: "It is too close to tell: the target lies within the interval. More simulations "
    "would narrow that.",
    NOT_KNOWN: "It is not known whether the target is met, since this run has no interval that "
    "can be relied on.",
}


def question(job: Job) -> str:
    goal, scope, unit = job.goal, job.scope, _unit(job)
    subject = goal.subject if scope.formula else "the output"
    if job.problem.course or isinstance(job.model, PathTable):
        subject = "the reaction coordinate"
    side = "above" if goal.sign > 0 else "below"
    if goal.probability is not None:
        share = number(goal.probability, 10)
        if goal.quantity == "mean":
            return f"What is the mean of {subject} in its worst cases, of probability {share}?"
        return f"Which value is {subject} {side} with a probability of {share}?"
    event = goal.event
    if goal.thresholds and not event:
        event = f"{subject} is {side} {number(goal.sign * goal.level, 10)}{unit}"
    if goal.quantity == "mean":
        subject = f"exp({subject}), as its logarithm" if goal.log_output else subject
        return f"What is the mean of {subject}{event and f', given that {event}'}?"
    given = goal.evidence if goal.given is None else f"it is {side} {number(goal.given, 10)}{unit}"
    event = f"the event \u201c{event}\u201d happens" if goal.event else event
    when = f" within {horizon:,} steps" if (horizon := getattr(job.model, "horizon", None)) else ""
    if (floor := getattr(job.model, "absorbed_below", None)) is not None:
        when += f", before it falls to {number(floor, 10)}{unit}"
    when += f", for each {scope.swept}" * bool(scope.sweep)
    when += ", at the design that costs least" * bool(job.optimize)
    return f"How likely is it that {event}{when}{given and f', given that {given}'}?"


def _unit(job: Job) -> str:
    """That of the output, or of the formula if it is only a name."""
    return unit_of(job.goal.subject if job.scope.formula else OUTPUT, job.labels.units)


def opening(page: Document, job: Job, result: Result, date: str) -> None:
    for paragraph in filter(None, job.labels.description.split("\n\n")):
        page.paragraph(paragraph)
    page.paragraph(question(job), "question")
    page.paragraph(_in_words(job, result), "answer")
    if verdict := result.details.get("verdict"):
        where = text.values_with_verdict(result.details)
        words = _VERDICTS[verdict] + f" That is so{where}." * bool(where)
        words += " See the warnings below." * bool(result.warnings)
        page.paragraph(
            words, "met" if verdict == MET else "missed" if verdict == MISSED else "open"
        )
    rows = [row for row in text.answer_rows(result) if row[0] not in ("beta", "verdict")]
    if result.quantity == "probability" and 0 < (estimate := result.estimate or 0) < 1:
        index, *ends = map(reliability_index, [estimate, *reversed(result.interval or ())])
        within = " ({:.3f} to {:.3f})".format(*ends) if ends else ""
        rows.insert(1, ("reliability index \N{GREEK SMALL LETTER BETA}", f"{index:.3f}{within}"))
    if "over_the_sweep" in result.details:  # Each value has its own row further on.
        rows = []
    rows += [("target", text.target_words(result.details))] * bool(verdict)
    unfinished = ", and the run is not finished" * (result.status != "complete")
    last = f", the last on {date}" * bool(date)
    page.table([*rows, ("simulations", f"{result.calls:,}{last}{unfinished}")])
    page.paragraph(_MEANING, "note")
    if interval := result.details.get("fit_interval"):
        page.paragraph(_FITS.format(span(interval, 2)), "warning")
    page.heading("Warnings")
    page.paragraph(_WARNINGS if result.warnings else "The run's own checks found nothing.", "note")
    for warning in result.warnings:
        page.paragraph(warning, "warning")


def _in_words(job: Job, result: Result) -> str:
    unit = _unit(job) * (result.quantity != "probability")
    if (ends := result.details.get("over_the_sweep")) and ends["greatest"]["estimate"]:
        least, greatest = (
            "{} at {} = {:g}".format(number(row["estimate"] or 0), *next(iter(row.items())))
            for row in ends.values()
        )
        return f"The probability goes from {least} to {greatest}."
    if result.estimate is None or (not result.estimate and result.quantity == "probability"):
        if result.interval is None:
            return "This run has no answer."
        return (
            f"It is below {number(result.interval[1])}{unit}, with {text.level(result)} confidence."
        )
    value = number(result.estimate, digits_to_part(result.interval))
    at = "".join(f" at {k} = {v:g}" for k, v in result.details.get("estimate_at", {}).items())
    return f"The {result.quantity} is {value}{unit}{at}."


def parts(page: Document, result: Result) -> None:
    """The answer for each limit state, each value of a sweep, and each threshold."""
    details, units = result.details, result.details.get("units", {})
    states = [{"limit state": name, **row} for name, row in details.get("limit_states", {}).items()]
    for row in states:
        if target := details.get("targets", {}).get(row["limit state"]):
            row["verdict"] = target["verdict"]
    tables = {"Limit states": states, "Sweep": details.get("sweep")}
    for title, rows in (tables | {"Thresholds": details.get("thresholds")}).items():
        if not rows:
            continue
        first, is_probability = next(iter(rows[0])), result.quantity == "probability"
        header = [first, result.quantity, f"{text.level(result)} interval"]
        header += ["\N{GREEK SMALL LETTER BETA}"] * is_probability
        header += ["verdict"] * any("verdict" in row for row in rows)
        cells = []
        for row in rows:
            name, found = row[first], row["estimate"]
            name = name if isinstance(name, str) else number(name, 10) + unit_of(first, units)
            value = "not known" if found is None else number(found, digits_to_part(row["interval"]))
            beta = f"{reliability_index(found):.2f}" if found else ""
            own = [name, value, span(row["interval"]), beta, row.get("verdict", "")]
            cells.append(own[: len(header)])
        page.heading(title)
        page.table(cells, header)
