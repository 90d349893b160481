"""What the command line chose, for every measurement alike."""

from dataclasses import dataclass
from pathlib import Path

BENCH = Path(__file__).resolve().parent
MIB = 1 << 20


@dataclass(frozen=True)
class Settings:
    size: float
    limit: int
    memory: Path
    disk: Path

    def scaled(self, full: int) -> int:
        return max(1, round(full * self.size))
