"""The book's long experiments: what they are, how they run, and how they are stored."""

from stickycv._reproduce import beyond, paper
from stickycv._reproduce.agreement import agree
from stickycv._reproduce.grid import Section
from stickycv._reproduce.stored import load

SECTIONS: dict[str, Section] = {s.name: s for s in (*paper.SECTIONS, *beyond.SECTIONS)}

__all__ = ["SECTIONS", "agree", "load"]
