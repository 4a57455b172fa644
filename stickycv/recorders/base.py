"""What a recorder must provide. The runtime gives it lanes, threads, checkpoints and extension."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from .._arguments import Array
from .._compiler.simd import Lanes, Layout, NoRows, Vector
from .._compiler.simd.jit import nothing
from ..dynamics import Constants, Copy, KineticCopy
from ..parting import Excursion
from ..process import Extent, Process
from ..record import Marks, Record

Summary = TypeVar("Summary")


class Rows(NamedTuple):
    """The rows that outlive a step. Each part is a named tuple with the number of rows of a name.

    The totals are zero when recording begins, and are read at every mark. The memory is not read.
    """

    totals: Any
    memory: Any = NoRows()


class Ledger(NamedTuple):
    """All that a tally may write to, under the names that its `Rows` and its `Tally` gave."""

    totals: Any
    memory: Any
    scratch: Any
    workspace: Any
    arguments: Any  # the recorder's


class Moment(NamedTuple):
    """The pair just before a step, with the noise G that X is about to receive."""

    X: Copy | KineticCopy
    Y: Copy | KineticCopy
    apart: Lanes
    push: Vector  # the forcing of each direction in turn, as the noise feels it
    G: Vector
    rng: Vector
    step: int
    excursion: Excursion  # it has no rows unless the method parts the pair
    theta_y: int  # the address of the parameters of Y. Those of X are `p.theta`


class AtMoment(Protocol):
    """Called in the middle of a step: the drift is known, and the noise has not been added."""

    def __call__(self, now: Moment, ledger: Ledger, p: Constants) -> None: ...


class BetweenSteps(Protocol):
    """Called when X and Y hold a state. Their means are still those of the step that led to it."""

    def __call__(
        self, X: Copy | KineticCopy, Y: Copy | KineticCopy, ledger: Ledger, p: Constants
    ) -> None: ...


class Tally(NamedTuple):
    """A recorder in compiled code, written for one replica. Equal tallies share one kernel."""

    before_step: AtMoment = nothing  # the only one that is also called during the lead
    after_step: BetweenSteps = nothing
    begin: BetweenSteps = nothing  # before the first recorded step, and if a state is replaced
    complete: BetweenSteps = nothing  # at a mark. It may write only to its totals, which are a copy
    scratch: Any = NoRows()  # rows that die with a step, and may live in registers
    workspace: Any = NoRows()  # the same, for rows that are handed to a call that is not inlined


class Footprint(NamedTuple):
    """How many copies of the readings a run needs, and what to say if they do not fit."""

    copies: int
    cause: str
    cure: str


class Fault(NamedTuple):
    """Why a run cannot go on, and what to do about it."""

    cause: str
    cure: str


class Recorder(ABC, Generic[Summary]):
    """A new recorder needs the first three methods. It must be immutable and picklable."""

    @abstractmethod
    def rows(self, process: Process) -> Rows:
        """Its layout. This must compile nothing."""

    @abstractmethod
    def tally(self, process: Process) -> Tally:
        """What it adds up."""

    @abstractmethod
    def summarise(self, record: Record) -> Summary:
        """What the user gets, for one direction."""

    def join(self, process: Process, summaries: Sequence[Summary]) -> Summary:
        """The same for all the directions."""
        (only,) = summaries
        return only

    def of_one_push(self, readings: Any, push: int, pushes: int) -> Any:
        """If one run serves several directions, the readings that a run of one would have."""
        return readings

    reads_states = False  # if so, a reading holds the states of X and Y, and nothing is tallied
    unwraps = False  # if so, the positions in those states are not moved into the box

    def reading(self, process: Process) -> Any:
        """The names and sizes of the rows of a reading."""
        return self.rows(process).totals

    @property
    def lead_steps(self) -> int:
        """The steps that it must watch, after the discard, before it can record."""
        return 0

    @property
    def arguments(self) -> Any:
        """Numbers for the tally, which can change without a new compilation."""
        return ()

    def settings(self, process: Process) -> dict[str, Any]:
        """What a result shows of it, and by which a checkpoint knows it."""
        return {
            "eta": process.eta,
            "burn_in": process.burn_in.time,
            "discard": process.discard.time,
        }

    def marks(self, process: Process, extent: Extent) -> Marks:
        rows = Layout(self.reading(process)).rows
        return Marks.of_batches(extent.duration.steps, process.runs * extent.replicas * rows)

    def footprint(self, replicas: int, marks: Marks) -> Footprint:
        return Footprint(2, f"replicas={replicas:,}", "use fewer replicas and a longer time")

    def initialise(self, process: Process, memory: Any) -> None:
        """Set the memory of a new block, in NumPy. Each name has zeros of shape (rows, lanes)."""
        return None

    def essential(self, readings: Any) -> Iterable[Array]:
        """The readings that end the run if they are not finite."""
        return readings

    def fault(self, process: Process, part: int, row: int) -> Fault:
        """What to say if this row of this essential reading is not finite."""
        return Fault("what is recorded was not finite", "Check the model, or use a smaller dt.")

    @property
    def needs_pilot(self) -> bool:
        """Whether it must first be told where the system goes."""
        return False

    def calibration_from(self, states: Array) -> tuple[float, ...]:
        """What it learns from the states of a pilot. A checkpoint keeps these numbers."""
        return ()

    def calibrated(self, calibration: tuple[float, ...]) -> Self:
        return self
