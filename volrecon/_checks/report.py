"""What a check has to say."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    about: Literal["geometry", "values"]
    keys: tuple[str, ...]  # of the geometry file, that were replaced or would mend it
    is_warning: bool  # or else it was mended, and leaves no doubt
    text: str


@dataclass(frozen=True)
class Report:
    summary: str = "not checked"
    confidence: float | None = None  # in the geometry that is used, from 0 to 1
    findings: tuple[Finding, ...] = ()
    air: float | None = 0.0  # what the sides of a view show without an object; None if they cannot be trusted
    empty_views: tuple[int, ...] = ()
    is_starved: bool = False

    @property
    def notes(self) -> list[str]:
        return [self.summary, *(finding.text for finding in self.findings if not finding.is_warning)]

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings if finding.is_warning]

    def record(self) -> dict[str, object]:
        findings = [{**vars(finding), "keys": list(finding.keys)} for finding in self.findings]
        return {"summary": self.summary, "confidence": self.confidence, "findings": findings}
