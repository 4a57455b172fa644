"""The book's long experiments: what they are, how they run, and how they are stored."""

from stickycv.experiments import beyond, paper
from stickycv.experiments.agreement import agree
from stickycv.experiments.grid import Section
from stickycv.experiments.stored import load

SECTIONS: dict[str, Section] = {s.name: s for s in (*paper.SECTIONS, *beyond.SECTIONS)}

__all__ = ["SECTIONS", "agree", "load"]
