"""Sixteen replicas in one machine vector, behind ordinary Python syntax."""

from . import operators, state_rows  # noqa: F401  (importing them teaches Numba the types)
from .jit import jit
from .layout import Layout, NoRows
from .machine import WIDTH
from .noise import happens, normals, redraw, seed_streams, uniform
from .numba_types import Lanes, Vector
from .operators import all_lanes, any_lane, lane_bits
from .state_rows import aligned_rows, assign, get_lane, rows, scratch_rows, set_lane

__all__ = [
    "WIDTH",
    "Lanes",
    "Layout",
    "NoRows",
    "Vector",
    "aligned_rows",
    "all_lanes",
    "any_lane",
    "assign",
    "get_lane",
    "happens",
    "jit",
    "lane_bits",
    "normals",
    "redraw",
    "rows",
    "scratch_rows",
    "seed_streams",
    "set_lane",
    "uniform",
]
