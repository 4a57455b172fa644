"""From a user's function to checked code that advances sixteen replicas at once."""

from .compiling import compile_function, compile_model
from .functions import Functions
from .inspection import Evaluator, replay_noise

__all__ = ["Evaluator", "Functions", "compile_function", "compile_model", "replay_noise"]
