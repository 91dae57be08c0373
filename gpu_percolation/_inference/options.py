"""The options that every kind of detector has, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._labelling import backends
from .._labelling.lattice import Lattice
from .._support import archive, checks, misfit
from .channels import Channel
from .verdicts import DecisionRule, NullTable


@dataclass(frozen=True)
class Options:
    """The fields are the arguments of `Detector`."""

    lattice: Lattice
    alpha: float
    threshold: float | None
    black_share: float | None
    min_size: int | None
    adaptive: bool
    multiscale: bool
    flatten: bool
    polarity: str | None
    trials: int | None
    seed: int
    backend: str
    cache: archive.PathLike | None

    @classmethod
    def checked(cls, shape: Any, **given: Any) -> "Options":
        if given["min_size"] is not None and not isinstance(given["alpha"], checks.Unstated):
            misfit.warn(
                "min_size overrides alpha, so false alarms do not come at that rate; leave one out"
            )
        return cls(
            backend=backends.check_usable(given["backend"]),
            lattice=Lattice.checked(shape, given["connectivity"], given["exclude"]),
            alpha=checks.probability(given["alpha"], "alpha"),
            threshold=checks.optional(checks.finite_number, given["threshold"], "threshold"),
            black_share=checks.optional(checks.probability, given["black_share"], "black_share"),
            min_size=checks.optional(checks.whole_number, given["min_size"], "min_size"),
            adaptive=bool(given["adaptive"]),
            multiscale=bool(given["multiscale"]),
            flatten=bool(given["flatten"]),
            polarity=given["polarity"],
            trials=checks.optional(checks.whole_number, given["trials"], "trials"),
            seed=checks.seed(given["seed"]),
            cache=given["cache"],
        )

    def __post_init__(self) -> None:
        if self.threshold is not None and self.black_share is not None:
            raise ValueError("threshold and black_share both set the threshold; give only one")
        for name in ("threshold", "black_share", "min_size"):
            if self.multiscale and getattr(self, name) is not None:
                raise ValueError(f"multiscale sets its own thresholds and sizes; leave out {name}")
        for name in ("threshold", "black_share", "min_size", "multiscale", "flatten"):
            value = getattr(self, name)
            if self.adaptive and value is not None and value is not False:
                raise ValueError(
                    f"adaptive finds its own background, thresholds and sizes; leave out {name}"
                )
        if self.min_size is not None and self.min_size > self.lattice.sites > 0:
            misfit.warn(
                f"min_size is {self.min_size:,} and an image has {self.lattice.sites:,} pixels to "
                "judge, so nothing can be detected; lower it"
            )
        if not self.lattice.sites:
            raise ValueError("exclude covers every pixel; it should be true only where to ignore")

    @property
    def polarities(self) -> tuple[bool, ...]:
        """For each direction to look in, whether it is the dark one."""
        return checks.polarities(self.polarity or "bright", either=True)

    def rule(self, channels: Sequence[Channel], tables: Sequence[NullTable]) -> DecisionRule:
        """Join what a mode chose with what the user chose."""
        return DecisionRule(tuple(channels), tuple(tables), self.alpha, self.min_size)
