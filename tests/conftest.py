import pytest
from hypothesis import settings

from tests.commands import Project

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def project(tmp_path):
    """An empty folder in which to run hpc-rare as a user would."""
    project = Project(tmp_path)
    yield project
    project.kill_leftovers()


@pytest.fixture
def small_populations(monkeypatch):
    """Spares most of a surrogate's final sampling, where a test is about something else."""
    monkeypatch.setattr("hpc_rare.methods.active_learning.plan._POPULATION_DRAWS", 5000)
