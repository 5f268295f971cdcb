import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_rare import JobError
from hpc_rare.job.fields import seconds
from hpc_rare.job.job import Job
from hpc_rare.job.tables import table_of_key
from hpc_rare.methods.registry import method_tables
from hpc_rare.reading.run import read_job
from tests.commands import JOB

TEXT = JOB.replace("MODEL", 'python = "model.py:g"  # café\nvectorized = true')


def read(folder, data=TEXT, *settings):
    (folder / "job.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_job(folder / "job.toml", settings)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" = ", "\u00a0=\u00a0"),
        TEXT.replace('"normal"', '" Normal"').replace("true", "TRUE"),
        TEXT.replace("[goal]", '[Goal]\nquantity = "PROBABILITY"').replace("mean", "Mean"),
        TEXT.replace("600", "6e2"),
    ],
    ids=range(11),
)
def test_files_as_people_save_them(tmp_path, saved):
    assert read(tmp_path, saved).tables() == read(tmp_path).tables()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method.wlaks=5", "method.wlaks: unknown key; did you mean `walks`"),
        ("method.name=wakls", "did you mean `walks`"),
        ("goals.above=1", "did you mean `goal`"),
        ("run.walks=5", r"belongs in the \[method\] table"),
        ("method.walks=1", "method.walks: must be greater than or equal to 2"),
        ("method.walks=1e12", "method.walks: must be less than"),
        ("method.walks=2.5", "whole number"),
        ("method.walks=true", "must be a number"),
        ("goal.above=nan", "goal.above: must be a number"),
        ("goal.below=1", "not both"),
        ("goal.above=", "give the threshold"),
        ("goal.confidence=95", "goal.confidence: must be less than 1"),
        ("model.on_failure=saef", "did you mean `safe`"),
        ("model.grace=5", "model.grace: would be ignored"),
        ("model.command=x", "not both"),
        ("run.max_time=soon", "run.max_time: must be a duration"),
        ("inputs.a.distribution=lognormall", "did you mean `lognormal`"),
        ("inputs.a.sdt=1", "inputs.a.sdt: unknown key for normal; did you mean `std`"),
        ("inputs.a.std=-1", "inputs.a.std: must be above 0"),
        ("inputs.a.std=", "normal needs mean and std"),
        ("inputs.a.cov=0.1", "std or cov, not both"),
        ("inputs.a.lower=1e9", "no probability between"),
        ("inputs.a.size=1e9", "at most 100,000"),
        ('inputs.c={distribution="uniform"}', "uniform needs lower and upper"),
        ('inputs.c={distribution="chi2", df=-1}', "outside the range"),
        ('inputs.c={distrbution="normal"}', "did you mean `distribution`"),
        ("inputs.c=5", "needs a distribution"),
        ("walks=5", "table.key=value"),
    ],
)
def test_errors_name_the_key(tmp_path, setting, message):
    with pytest.raises(JobError, match=message):
        read(tmp_path, TEXT, setting)


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("above = 4", "above = 4,5", "decimals with a point"),
        ('"model.py:g"', "\u201cmodel.py:g\u201d", "straight quotes"),
        ("above = 4", "above = .5", "digit on each side"),
    ],
)
def test_bad_toml_gets_a_hint(tmp_path, old, new, hint):
    with pytest.raises(JobError, match=f"(?s)line.*{hint}"):
        read(tmp_path, TEXT.replace(old, new))


def test_accents_in_an_unknown_code_page_are_not_guessed(tmp_path):
    with pytest.raises(JobError, match="UTF-8"):
        read(tmp_path, TEXT.replace("model.py", "modèle.py").encode("cp1252"))


def test_durations():
    assert [seconds(text) for text in ("23h30m", "90 S", "1-02:00:03", 5)] == [84600, 90, 93603, 5]


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "a", "normal", "1s"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("a"), inner),
    max_leaves=4,
)


@given(VALUES)
def test_any_value_anywhere_is_taken_or_refused_cleanly(tmp_path_factory, value):
    methods = method_tables()
    folder = tmp_path_factory.getbasetemp()
    clean = read(folder).tables()
    changes = [
        {table: {**clean[table], key: value}} for key, table in table_of_key(methods).items()
    ]
    changes += [{table: value} for table in clean]
    changes += [
        {"inputs": {"a": {**clean["inputs"]["a"], key: value}}}
        for key in ("distribution", "mean", "std", "size", "lower", "values")
    ]
    for change in changes:
        try:
            job = Job.read({**clean, **change}, folder, methods)
        except JobError:
            continue
        assert Job.read(job.tables(), folder, methods).tables() == job.tables()
