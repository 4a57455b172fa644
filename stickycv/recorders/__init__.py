"""What is kept of a process. Each recorder owns its rows, what it adds to them, and its summary."""

from .base import Ledger, Moment, Recorder, Rows, Tally
from .correlations import Correlations
from .differences import Differences
from .states import States

__all__ = ["Correlations", "Differences", "Ledger", "Moment", "Recorder", "Rows", "States", "Tally"]
