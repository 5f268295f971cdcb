"""Keeping stdout for the result, so that what a model prints cannot corrupt the JSON."""

import os
import sys
from typing import TextIO


def claim_stdout() -> TextIO:
    """Return the real stdout, and send whatever else is printed from now on to stderr.

    The file descriptor itself is redirected, so this also holds for compiled code.
    """
    sys.stdout.flush()
    real = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)
    return real
