"""Sixteen replicas in one machine vector, behind ordinary Python syntax."""

from . import operators, vector  # noqa: F401  (importing them teaches Numba the types)
from .jit import jit
from .lanes import Lanes, Vector
from .noise import happens, normals, redraw, seed_streams, uniform
from .operators import all_lanes, any_lane, lane_bits
from .vec import WIDTH
from .vector import aligned_rows, assign, get_lane, rows, scratch_rows, set_lane

__all__ = [
    "WIDTH",
    "Lanes",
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
