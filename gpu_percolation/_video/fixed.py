"""Judge every frame with a detector that the caller calibrated."""

from .._detector import Detector
from .._support.arrays import device_of, to_host
from .frames import ALPHA, Frame, Judged, Verdict, VideoError

_CHECK_EVERY = 250  # frames. Checking the model on each would cost more than the test.


class FixedDetector:
    def __init__(self, detector: Detector, pictures: bool) -> None:
        self.detector = detector
        self.unchecked = detector._unchecked()
        self.pictures = pictures

    def _verdict(self, frame: Frame) -> Verdict:
        detector = self.unchecked if frame.number % _CHECK_EVERY else self.detector
        result = detector.detect(frame.pixels)
        verdict = Verdict(bool(result.detected), int(result.size), ALPHA)
        if not verdict.detected:
            return verdict
        table = self.unchecked.clusters(frame.pixels)
        sizes, boxes = to_host(table.size), to_host(table.box)
        return verdict._replace(
            box=tuple(boxes[sizes.argmax()].tolist()) if len(sizes) else None,
            found=to_host(self.unchecked.label(frame.pixels)) > 0 if self.pictures else None,
        )

    def judge(self, frame: Frame) -> list[Judged]:
        if frame.pixels.shape != self.detector.shape:
            raise VideoError(
                f"frame {frame.number} has shape {frame.pixels.shape}, but the detector was "
                f"calibrated for {self.detector.shape}; make one for this resolution"
            )
        with device_of(frame.pixels):
            return [Judged(frame, self._verdict(frame))]

    def finish(self) -> list[Judged]:
        return []

    def misfits(self) -> list[str]:
        return []
