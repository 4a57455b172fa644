"""From a user's function to checked code that advances sixteen replicas at once."""

from .compiling import compile_function, compile_model, once
from .functions import Functions
from .inspection import evaluator, replay_noise

__all__ = [
    "Functions",
    "compile_function",
    "compile_model",
    "evaluator",
    "once",
    "replay_noise",
]
