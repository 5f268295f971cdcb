import numpy as np
import pytest

from hpc_rare import JobError, ModelError
from hpc_rare.models.model import Crash
from hpc_rare.models.output import read_number
from hpc_rare.reading.run import read_job
from tests.commands import is_running, wait_until

POINT = np.array([[0.1 + 0.2, -1 / 3e20]])


def model_of(project, keys):
    project.job(keys)
    job = read_job(project / "job.toml")
    return job.build_model(project / "out")[0]


def simulate(project, keys):
    return model_of(project, keys).evaluate(POINT).outputs[0]


@pytest.mark.parametrize(
    ("text", "regex", "value"),
    [
        ("step 3 of 4\npeak = -1.5e-3 V\n", None, -1.5e-3),
        ("  1.5D+03\n", None, 1500),
        (" 0.15-102", None, 0.15e-102),
        ("2.5 for node x12", None, 2.5),
        ("1.0,2.5", None, 2.5),
        ("3 then Infinity", None, np.inf),
        ("v = 1\nv = 2d0, t = 7", r"v = (\S+)", 2),
        ("v = 1.5D+03", r"v = ([\d.]+)", 1500),
    ],
)
def test_reading_numbers(text, regex, value):
    assert read_number(text, regex).value == value


@pytest.mark.parametrize(
    ("text", "regex"),
    [
        ("done", None),
        ("step 3: v = ******", None),
        ("v = 1,5", None),
        ("v = 12,345.6", None),
        ("v = 1,5", r"v = ([-\d.]+)"),
        ("v = 1,5", r"v = (\S+)"),
        ("v = failed", r"v = (\S+)"),
        ("w = 1", r"v = (\S+)"),
    ],
)
def test_no_number_is_made_up(text, regex):
    with pytest.raises(Crash):
        read_number(text, regex)


def test_a_final_nan_is_not_passed_over():
    assert np.isnan(read_number("step 3: v = -nan", None).value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_only_the_tokens_of_a_template_change(project, encoding):
    text = "é {x} {{1, 2}}\r\nA={{a}} B={{ b:12.4e }}\r\n{ {{a}}}\n"
    (project / "deck").write_bytes(text.encode(encoding))
    simulate(project, 'command = "echo 1"\ntemplates = ["deck"]\nkeep = true')
    filled = text.replace("{{a}}", "0.30000000000000004").replace("{{ b:12.4e }}", " -3.3333e-21")
    (deck,) = (project / "out").glob("simulations/point-*/deck")
    assert deck.read_bytes() == filled.encode(encoding)


def test_files_links_and_a_script_beside_the_job(project):
    (project / "mesh").mkdir()
    project.write("mesh/size", "2")
    project.write("mesh/result", "99")
    project.write("big", "5")
    project.write("my sim.sh", 'test -L big && echo "$(cat mesh/size)$(cat big)" > mesh/result')
    keys = 'files = ["mesh"]\nlinks = ["big"]\noutput = { file = "mesh/result" }\n'
    assert simulate(project, keys + "command = \"sh 'my sim.sh' {{a}}\"") == 25
    assert not any((project / "out" / "simulations").iterdir())
    with pytest.raises(ModelError, match="did not write mesh/result"):
        simulate(project, keys + 'command = "true {{a}}"')


def test_a_shell_only_when_asked_for(project):
    assert simulate(project, 'command = "echo {{a}} | cut -c1-3"\nshell = true') == 0.3
    assert simulate(project, "command = \"echo {{ a }} '$(exit) > 7'\"") == 7


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('command = "echo {{aa}}"', "did you mean `a`"),
        ('command = "echo {{a:q}}"', "cannot fill in"),
        ('command = "echo 1"', "no input reaches"),
        ('command = "echo {{a}} > out"', "needs a shell"),
        ('command = "no-such-solver {{a}}"', "was not found"),
        ('command = "./job.toml {{a}}"', "is not executable"),
        ('command = "echo"\ntemplates = ["deck"]', "there is no"),
        ('command = "echo {{a}}"\noutput = { regex = "(" }', "output.regex"),
        ('command = "echo {{a}}"\noutput = { regx = "a" }', "did you mean `regex`"),
        ('command = "echo {{a}}"\noutput = { file = "../x" }', "inside"),
        ('command = "echo {{a}}"\nvectorized = true', "would be ignored"),
        ('command = "echo {{a}}"\nfiles = ["."]', "cannot hold the run directory"),
    ],
)
def test_refusals(project, keys, message):
    with pytest.raises(JobError, match=message):
        model_of(project, keys)


def test_a_value_too_wide_for_its_field(project):
    with pytest.raises(ModelError, match="too wide"):
        simulate(project, 'command = "echo {{b:6.3e}}"\non_failure = "safe"')


def test_each_crashed_attempt_keeps_its_own_folder(project):
    project.write("sim.sh", "#!/bin/sh\necho 5; echo singular matrix >&2; exit 3")
    with pytest.raises(ModelError, match=r"(?s)status 3.*singular matrix"):
        simulate(project, 'command = "./sim.sh {{a}}"\nretries = 2')
    assert len(list((project / "out").glob("simulations/failed-*/stderr.log"))) == 3


def test_a_timeout_kills_the_whole_tree(project):
    project.write(
        "sim.sh",
        """
        #!/bin/sh
        (sleep 500 & echo $! >> "$HPC_RARE_JOB_DIR/pids")
        setsid sleep 500 & echo $! >> "$HPC_RARE_JOB_DIR/pids"
        wait
        """,
    )
    with pytest.raises(ModelError, match="timeout"):
        simulate(project, 'command = "./sim.sh {{a}}"\ntimeout = "1s"')
    pids = project.lines("pids")
    assert len(pids) == 2
    wait_until(lambda: not any(is_running(int(pid)) for pid in pids))
