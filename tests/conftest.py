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
