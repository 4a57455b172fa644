"""The package's own exceptions and warnings."""


class DivergenceError(ArithmeticError):
    """A run blew up: a state stopped being finite, or a step was far too long for the drift."""


class ReliabilityWarning(UserWarning):
    """An error bar cannot be trusted. The message gives the cause and the cure."""


class SingularStartError(DivergenceError, ValueError):
    """A start at which the model is not finite: bad input, and a blow-up at time zero."""
