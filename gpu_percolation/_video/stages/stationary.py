"""The percolation test on a frame's residual, for as long as that looks like independent noise."""

import math
from statistics import NormalDist

import numpy as np

from ..._calibration.simulation import checked_trials
from ..._exact.count_tables import CountTables
from ..._exact.independent import count_tables, usual_share
from ..._exact.nulls import Simulator
from ..._labelling.engine import Engine
from ..._labelling.lattice import Lattice
from ..._model_check.model_check import shows_independent_noise, spatial_diagnostics
from ..._runtime.batch import Batch
from ..._support.arrays import Array, namespace, to_host
from ..settings import Settings
from .clusters import Cluster, largest_clusters, read_clusters
from .comparing import Residual
from .lighting import Light
from .warm_up import Start

_LOOK_EVERY = 25  # frames
_FIRST_LOOK = 10  # frames, after which the correlation has ruled out most footage
_MAX_FAILED_LOOKS = 3  # A look can fail by chance, so it is repeated at once.
_SETTLING_FRAMES = 150  # after a change of gain, whose error is printed on the background
_SIGNIFICANT_GAIN = 4.5  # standard errors, in one frame
_MAX_DRIFT = 2.5  # With a steady gain it is 1 ± 0.2.
_MIN_PIXELS = 48 * 48  # Fewer cannot show whether they are correlated.
# So many p-values of the warm-up, as small as this, show a place whose noise is unlike the rest:
# skewed where it clips, for one.
_MAX_SURPRISES, _SURPRISING = 4, 0.01
_FOLLOWING = 0.25  # the share of the way that a threshold moves to its aim, in each frame
_GAUSSIAN_DENSITY = 0.4
# Counts are rounded up to a table's. In large frames, whose tables are slow to simulate, counts
# just under the first one's then seldom need another.
_UNDER_AIM = 1 / 600


class Correlation:
    """Pools the correlation of neighbouring errors over the frames.

    A good codec leaves noise that looks independent in any one frame. Yet a correlation of 0.02
    makes clusters large enough to double the false alarms.
    """

    _HARMLESS = 0.007
    _SETTLED_FRAMES, _MAX_FRAMES = 20, 100

    def __init__(self, pairs: int) -> None:
        self.pairs = pairs  # in a frame's sample
        self.frames = 0
        self.mean = 0.0
        self.shows = False

    def add(self, correlation: float) -> None:
        self.frames = min(self.frames + 1, self._MAX_FRAMES)
        self.mean += (correlation - self.mean) / self.frames
        # Alpha is promised from the end of the warm-up, so by then a doubt must count against it.
        errors = 3 if self.frames < self._SETTLED_FRAMES else 1
        margin = 0 if self.shows else errors / math.sqrt(self.pairs * self.frames)
        self.shows = self.mean > self._HARMLESS + margin


class StationaryTest:
    """Judges the largest bright and dark clusters, given how many pixels are black.

    That is exact at any threshold. So the thresholds only follow the black share from one frame to
    the next, and no frame needs to be sorted.
    """

    def __init__(self, start: Start, like: Array, engine: Engine, settings: Settings) -> None:
        self.exclude = start.exclude
        self.scale = start.scale
        self.engine = engine
        self.settings = settings
        self.black = namespace(like).empty((2, *like.shape), np.uint8)
        self.tables: CountTables | None = None
        self.share = usual_share(engine.connectivity) - _UNDER_AIM
        self.thresholds = np.array([-1, 1]) * NormalDist().inv_cdf(self.share)
        self.active = False
        self.correlation = Correlation(pairs=2 * start.points.shape[1])
        self.drift = 1.0  # the running mean square of the gain's significance
        self.covered = False  # The last frame had a plainer object, and so will the next, mostly.
        self.surprises = 0
        self.failed_looks = 0
        self.until_look = _FIRST_LOOK
        self.frames = 0
        self.detected_since: float | None = None
        self.has_lasted = False  # What it detects has been there for long enough to be absorbed.
        self.side = 0  # of the last frame's more significant cluster: 0 bright, 1 dark

    def request(self) -> Residual | None:
        """Say what the next comparison must give, if anything."""
        self.frames += 1
        looking = self.until_look <= 0 and not self.correlation.shows
        if self.covered or not (self.active or looking):
            return None
        xp = namespace(self.black)
        return Residual(
            salt=self.frames * 0x632BE5AB % 2**32,
            thresholds=tuple(self.thresholds.tolist()),
            black=self.black,
            counts=xp.zeros(3, np.int32),
            values=xp.empty(self.black.shape[1:], np.float32) if looking else None,
        )

    def measure(self, residual: Residual | None) -> list[Array]:
        """Return the counts, the largest sizes and any diagnostics, beside the frames."""
        if residual is None:
            return []
        measured = [residual.counts, self.engine.largest(Batch(residual.black, 1))]
        if residual.values is not None:
            measured.append(spatial_diagnostics(Batch(residual.values[None]), self.engine))
        return measured

    def _pause(self, frames: int) -> None:
        self.active = False
        self.until_look = max(self.until_look, frames)

    def _update(self, light: Light, diagnostics: list[Array], covered: bool) -> None:
        # Saturated or frozen parts have no noise, so the residual would not be alike everywhere.
        noisy = light.quietest > max(0.1 * light.usual, 1.5 * self.scale.min_sigma)
        # The test finds what is fainter than the noise, which the user may have ruled out.
        wanted = (self.settings.min_contrast or 0) <= light.usual
        misfit = self.correlation.shows or self.surprises >= _MAX_SURPRISES
        self.drift += (min(light.significance, _SIGNIFICANT_GAIN) ** 2 - self.drift) / _LOOK_EVERY
        if light.significance > _SIGNIFICANT_GAIN or self.drift > _MAX_DRIFT:
            self._pause(_SETTLING_FRAMES)
        elif not (noisy and wanted) or misfit or self.black[0].size < _MIN_PIXELS:
            self._pause(_LOOK_EVERY)
        elif diagnostics and covered:
            self.until_look = _LOOK_EVERY
        elif diagnostics:
            fits = shows_independent_noise(diagnostics[0])
            self.failed_looks = 0 if fits else self.failed_looks + 1
            self.active = fits or (self.active and self.failed_looks < _MAX_FAILED_LOOKS)
            self.until_look = 1 if 0 < self.failed_looks < _MAX_FAILED_LOOKS else _LOOK_EVERY
        self.until_look -= 1

    def _calibrated(self) -> CountTables:
        if self.tables is None:
            settings = self.settings
            lattice = Lattice.checked(self.black.shape[1:], settings.connectivity, self.exclude)
            simulator = Simulator(
                lattice=lattice,
                alpha=settings.alpha,
                channels=len(self.black),
                trials=checked_trials(None, lattice),
                seed=0,
                backend=self.engine.name,
                cache=settings.cache,
            )
            self.tables, _ = count_tables(simulator, usual_share(lattice.connectivity), strict=True)
        return self.tables

    def _test(self, counts: Array, sizes: Array) -> tuple[float, int]:
        """Return the p-value and the size of the more significant cluster."""
        *black, usable = counts.tolist()
        tables = self._calibrated()
        p_values = [
            float(tables.entry(tables.level_of(count, usable)).p_values(size))
            for count, size in zip(black, sizes, strict=True)
        ]
        surplus = np.array(black) / max(1, usable) - self.share
        self.thresholds += np.array([1, -1]) * surplus * (_FOLLOWING / _GAUSSIAN_DENSITY)
        self.side = int(np.lexsort((-sizes, p_values))[0])
        return p_values[self.side], int(sizes[self.side])

    def rehearse(self, measured: list[Array], light: Light, covered: bool) -> None:
        """Take a frame of the warm-up, which shows whether the test can be trusted."""
        if covered:  # The visitor has left traces, which must first be learnt away.
            self._pause(_SETTLING_FRAMES)
            return
        self.correlation.add(light.correlation)
        # The background holds this frame's own noise, which looks like a change of gain.
        self._update(light._replace(significance=1), measured[2:], covered)
        if self.active and measured:
            self.surprises += self._test(*measured[:2])[0] <= _SURPRISING

    def judge(
        self, measured: list[Array], light: Light, covered: bool, time: float
    ) -> tuple[bool, int] | None:
        """Take what `measure` gave, on the host. Return the decision and the largest size.

        That is None if the test does not hold, or a plainer object has `covered` the noise.
        """
        self._update(light, measured[2:], covered)
        detected_since, self.detected_since = self.detected_since, None
        self.covered = covered
        if covered or (self.active and not measured):
            return None
        if not self.active:
            self.correlation.add(light.correlation)
            return None
        p_value, size = self._test(*measured[:2])
        if p_value > self.settings.alpha:
            self.correlation.add(light.correlation)  # An object would add its own.
        elif size >= (self.settings.min_size or 0):
            self.detected_since = time if detected_since is None else detected_since
            self.has_lasted = time - self.detected_since >= self.settings.absorb_after
        return self.detected_since is not None, size

    def cluster(self) -> Cluster:
        """Return the cluster that the last decision rested on."""
        black = self.black[self.side]
        table = largest_clusters.on(self.engine.backend_for(black))(
            black, 1, self.engine.connectivity
        )
        return read_clusters(to_host(table))[0]

    def pixels_of(self, cluster: Cluster) -> Array:
        black = Batch(self.black[self.side][None], 1)
        return to_host(self.engine.in_large_clusters(black, cluster.size))
