"""What is kept of a process. Each recorder owns its rows, what it adds to them, and its summary."""

from .base import Ledger as Ledger
from .base import Moment as Moment
from .base import Recorder as Recorder
from .base import Rows as Rows
from .base import Tally as Tally
from .correlations import Correlations as Correlations
from .differences import Differences as Differences
from .excursions import Excursions as Excursions
from .states import States as States
