"""The steps that turn a camera's pixels into noise that the test can judge."""

from .background import FitBackground
from .flatten import Flatten
from .gaps import FindGaps
from .mosaic import EvenMosaic
from .normal_scores import NormalScores
from .pattern import SubtractPattern
from .rank_scores import RankScores
from .step import Prepared, Step, each_image, prepare
from .ties import SplitTies
from .whiten import Whiten

__all__ = [
    "EvenMosaic", "FindGaps", "FitBackground", "Flatten", "NormalScores", "Prepared", "RankScores",
    "SplitTies", "Step", "SubtractPattern", "Whiten", "each_image", "prepare",
]  # fmt: skip
