"""The book's long runs: `load` reads them, and ``stickycv reproduce`` makes them again.

A section is a list of grid points and of figures. To add one, describe it in `sections.py`, run
it, and put its folder in `results/`.
"""

from .control_functions import odd_powers, sine_powers
from .sections import draw
from .stored import RESULTS, Run, Stored, agree, load

__all__ = ["RESULTS", "Run", "Stored", "agree", "draw", "load", "odd_powers", "sine_powers"]
