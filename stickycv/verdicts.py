"""A verdict is a reason not to trust a result. The user reads them as its warnings."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple, Self

from ._entries import Entry

_MOST_NAMES = 4


class Kind(Enum):
    NEVER_VARIED = auto()
    NEVER_PARTED = auto()
    NEVER_MET = auto()
    FEW_EXCURSIONS = auto()
    HEAVY_TAIL = auto()
    SHORT_RUN = auto()
    UNMIXED = auto()
    DRIFTING = auto()
    OFF_REFERENCE = auto()
    OUT_OF_EQUILIBRIUM = auto()
    WINDOW_TRUNCATES = auto()
    MEMORY_OUTLASTS_WINDOW = auto()
    CONTROLS_OVERREACH = auto()
    CONTROLS_DROPPED = auto()
    LOST_TO_ROUNDING = auto()
    MISPLACED_ARGUMENTS = auto()
    UNITS_DROPPED = auto()
    STEP_TOO_LONG = auto()
    SMOOTHED_OVER_A_JUMP = auto()


class Verdict(NamedTuple):
    """`text` gives a cause and a cure. With no `entry`, the verdict is on the whole run."""

    kind: Kind
    text: str
    entry: Entry | None = None  # which names its observable

    def about(self, entry: Entry) -> Self:
        return self._replace(entry=entry)


def about(entry: Entry, *outcomes: Verdict | None) -> list[Verdict]:
    """The verdicts of those tests of an entry that failed."""
    return [verdict.about(entry) for verdict in outcomes if verdict]


def as_warnings(verdicts: Iterable[Verdict]) -> tuple[str, ...]:
    """The entries of an array that share a kind of fault get one warning, the first one's."""
    alike: dict[object, list[Verdict]] = {}
    for verdict in verdicts:
        key = (verdict.entry.observable, verdict.kind) if verdict.entry else verdict
        alike.setdefault(key, []).append(verdict)
    return tuple(map(_as_one, alike.values()))


def _as_one(verdicts: list[Verdict]) -> str:
    names = [verdict.entry.name for verdict in verdicts if verdict.entry]
    if len(names) > _MOST_NAMES:
        names[2:] = [f"and {len(names) - 2} more, up to {names[-1]}"]
    return f"{', '.join(names)}: {verdicts[0].text}" if names else verdicts[0].text
