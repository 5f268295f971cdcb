"""The names under which a study stores the tasks of its search over settings."""

from hpc_rare.methods.study.task import SEPARATOR

SEARCH = "search"
"""Stands for a question in the names of the search's simulations."""
AIM = "aim-"
"""Begins the name of the task that chooses a round, or that lends simulations to a question."""
CONCLUSION = f"{AIM}last"
"""The task that ends the search."""


def is_of_search(name: str) -> bool:
    return name.startswith((AIM, SEARCH + SEPARATOR))
