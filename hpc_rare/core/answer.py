"""What a method can say about a goal."""

from dataclasses import dataclass, field, replace
from typing import Any

from hpc_rare.core.diagnostic import Diagnostic


@dataclass(frozen=True)
class Answer:
    """An estimate with all that is known about it, as `Result` describes. The unknown is None."""

    estimate: float | None = None
    interval: tuple[float, float] | None = None
    cov: float | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    bounds: tuple[float, float] | None = None

    @property
    def warnings(self) -> list[str]:
        """The sentences that a user is warned with."""
        return [each.sentence for each in self.diagnostics if not each.is_note]

    def warned(self, *diagnostics: Diagnostic) -> "Answer":
        """The same answer, with these diagnostics ahead of its own, and none of them twice."""
        return replace(self, diagnostics=list(dict.fromkeys([*diagnostics, *self.diagnostics])))

    def with_details(self, details: dict[str, Any]) -> "Answer":
        """The same answer, with these details after its own."""
        return replace(self, details=self.details | details)
