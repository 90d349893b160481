"""What measurements yield. The JSON output has these fields."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cell:
    """One workload on one subject: medians, or why there are none."""

    seconds: float | None = None
    cpu_seconds: float | None = None
    peak_mib: float | None = None
    error: str | None = None


TIMED_OUT = "timed out"
FAILED = "failed"
Rows = dict[str, dict[str, Cell]]
"""By workload, then by subject."""


@dataclass(frozen=True)
class Figure:
    """A number, and the target for it if there is one."""

    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    def holds(self) -> bool | None:
        if self.at_most is not None:
            return self.value <= self.at_most
        if self.at_least is not None:
            return self.value >= self.at_least
        return None
