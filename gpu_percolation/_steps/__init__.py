"""The steps that turn a camera's pixels into noise that the test can judge."""

from .flatten import Flatten
from .pattern import SubtractPattern
from .rank_scores import RankScores
from .step import Prepared, Step, prepare

__all__ = ["Flatten", "Prepared", "RankScores", "Step", "SubtractPattern", "prepare"]
