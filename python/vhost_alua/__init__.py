"""An ALUA disk array and its guests, for tests in Python. The `alua` fixture is in `plugin`."""

from .lab import HostFailed, Lab, LabError, Mistake, NoVerdict, Result, UnmetNeed

__all__ = ["HostFailed", "Lab", "LabError", "Mistake", "NoVerdict", "Result", "UnmetNeed"]
