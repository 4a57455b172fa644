"""From a user's function to checked code that advances sixteen replicas at once."""

from .compiling import compile_function, compile_model, once
from .functions import Functions
from .inspection import evaluate_points, replay_noise

__all__ = [
    "Functions",
    "compile_function",
    "compile_model",
    "evaluate_points",
    "once",
    "replay_noise",
]
