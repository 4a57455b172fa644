"""The models of the book. Those of Darshan, Eberle and Stoltz (2024) have their defaults."""

from ._cluster import lennard_jones
from ._periodic import cosine_ring, lennard_jones_fluid
from ._toys import cosine_wells, double_well, harmonic_shear, ornstein_uhlenbeck

__all__ = [
    "cosine_ring",
    "cosine_wells",
    "double_well",
    "harmonic_shear",
    "lennard_jones",
    "lennard_jones_fluid",
    "ornstein_uhlenbeck",
]
