"""Give frames times that always rise, whatever their timestamps do."""

import time

_RESTART_SECONDS = 0.5  # A stamp that goes back by less is only out of order.
_MIN_STEP = 1e-4
_DRIFT = 1e-3  # No camera's clock is slower than ours by a greater share.


class Clock:
    """Takes stamps in seconds, and makes the stamp `origin` the time `start`."""

    def __init__(self, period: float, start: float = 0.0, origin: float | None = None) -> None:
        self.period = period
        self.offset = None if origin is None else start - origin
        self.latest = start - period  # the greatest time that a stamp has stood for
        self.given = -float("inf")

    def time_of(self, stamp: float | None) -> float:
        """A frame without a stamp, or whose clock has started again, follows the one before."""
        due = self.latest + self.period
        if stamp is not None:
            if self.offset is None or stamp + self.offset < self.latest - _RESTART_SECONDS:
                self.offset = due - stamp
            due = stamp + self.offset
        self.latest = max(self.latest, due)
        self.given = round(max(due, self.given + _MIN_STEP), 6)
        return self.given

    @property
    def next_time(self) -> float:
        return round(max(self.latest, self.given) + self.period, 6)


class WallClock:
    """When a live frame was taken: as late as can be, given how early any frame has arrived."""

    def __init__(self) -> None:
        self.lead = float("inf")  # of the monotonic clock over the frames' times
        self.last = 0.0

    def lateness(self, frame_time: float) -> float:
        """Take a frame as it arrives, and return how much later it is than the promptest."""
        lead = time.monotonic() - frame_time
        self.lead = min(self.lead + _DRIFT * abs(frame_time - self.last), lead)
        self.last = frame_time
        return lead - self.lead
