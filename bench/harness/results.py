"""Tables as Markdown, ready for docs/benchmarks.md, and figures held against their targets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import comb
from statistics import median


@dataclass(frozen=True)
class Settings:
    rounds: int
    seconds: int
    soak_requests: int


@dataclass(frozen=True)
class Target:
    """A measured ratio, and the bounds that it should keep."""

    what: str
    measured: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def holds(self) -> bool:
        too_low = self.at_least is not None and self.measured < self.at_least
        too_high = self.at_most is not None and self.measured > self.at_most
        return not (too_low or too_high)

    def row(self) -> list[str]:
        bound = f"≥ {self.at_least:.3g}" if self.at_least is not None else f"≤ {self.at_most:.3g}"
        return [self.what, bound, f"{self.measured:.3g}", "holds" if self.holds else "MISSED"]


Measure = Callable[[Settings], list[Target]]


def spread(samples: Sequence[float], form: str) -> str:
    """The median, then the lowest and the highest."""
    return f"{median(samples):{form}} ({min(samples):{form}} to {max(samples):{form}})"


def confidence(samples: Sequence[float], form: str) -> str:
    """The median, then where the true one lies with 95% confidence, whatever the distribution.

    Fewer than six samples cannot give that, and get their whole range.
    """
    count = len(samples)
    # The chance that at most so many samples fall below the true median, times the number of outcomes.
    tails = accumulate(comb(count, below) for below in range(count))
    left_out = max(sum(tail <= 0.025 * 2**count for tail in tails) - 1, 0)
    return spread(sorted(samples)[left_out : count - left_out], form)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    print(f"\n{title}\n")
    for first, *rest in (lines[0], rule, *lines[1:]):
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        print("|", " | ".join(cells), "|", flush=True)
