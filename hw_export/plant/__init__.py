"""A plant as equations, and proofs that it keeps its limits for all time."""

from hw_export.plant.checker import check
from hw_export.plant.trajectory import Trajectory
from hw_export.plant.verdicts import PlantResult

__all__ = ["PlantResult", "Trajectory", "check"]
