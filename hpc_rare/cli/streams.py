"""Keeping stdout for the result."""

import os
import sys
from typing import TextIO


def claim_stdout() -> TextIO:
    """The real stdout. From now on whatever a model prints, in any language, goes to stderr."""
    sys.stdout.flush()
    real = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)
    return real
