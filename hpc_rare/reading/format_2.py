"""Reading run directories of format 2, whose warnings were sentences without codes.

This module is frozen. It describes what release e0b30e8 wrote, and what that amounts to in format
3, so it imports nothing from the package. The tasks of the two formats are the same.
"""

from typing import Any

_UNCODED = "uncoded"


def migrate(run: dict[str, Any]) -> None:
    """Turn a header into that of format 3, in memory."""
    doubts = run.get("doubts", {})
    run["doubts"] = {kind: {"code": _UNCODED, "text": text} for kind, text in doubts.items()}
    if result := run.get("result"):
        result["diagnostics"] = [{"code": _UNCODED, "text": text} for text in result["warnings"]]
