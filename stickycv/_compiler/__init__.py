"""From a user's function to checked code that advances sixteen replicas at once."""

from .compiling import Functions, compile_model, once
from .inspection import evaluate_points, replay_noise

__all__ = ["Functions", "compile_model", "evaluate_points", "once", "replay_noise"]
