"""The errors that a user sees as one message, with no traceback."""


class JobError(ValueError):
    """The job or the request is wrong. The model has not been called."""


class OutOfReach(JobError):
    """A question lies beyond a run. The arguments are how far it reached, and how to extend it."""

    def __str__(self) -> str:
        return " ".join(self.args)


class RunError(RuntimeError):
    """The run cannot go on. What it had computed is kept."""


class ModelError(RunError):
    """The model failed at a point, which the message gives."""


class MachineError(RunError):
    """A machine could not do a piece of work. That says nothing of the model, or of the point."""
