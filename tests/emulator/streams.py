"""Lazy streams: queued work runs only when something waits for it.

A missing synchronisation therefore gives stale data every time, instead of once in a while.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

GLOBAL, THREAD_LOCAL, RELAXED = range(3)  # cudaStreamCaptureMode
_POLLS_TO_FINISH = 32


@dataclass(eq=False)
class Work:
    action: Callable[[], object] | None
    after: list["Work"]
    done: bool = False
    polls: int = 0

    def finish(self) -> None:
        """Run this work, and before it everything that it depends on."""
        pending = [self]
        while pending:
            work = pending[-1]
            if work.after:
                pending.append(work.after.pop())
                continue
            pending.pop()
            action, work.action, work.done = work.action, None, True
            if action:
                action()

    def poll(self) -> bool:
        """Run work that is asked about again and again, so that polling loops end."""
        self.polls += 1
        if self.polls >= _POLLS_TO_FINISH:
            self.finish()
        return self.done


def finished() -> Work:
    return Work(None, [], done=True)


@dataclass(eq=False)
class Capture:
    mode: int
    thread: int
    actions: list[Callable[[], object]] = field(default_factory=list)
    failed: bool = False

    def forbids_unsafe_calls(self, thread: int, thread_mode: int) -> bool:
        """The rule of cudaThreadExchangeStreamCaptureMode's reference page."""
        if thread == self.thread:
            return RELAXED not in (self.mode, thread_mode)
        return self.mode == thread_mode == GLOBAL


@dataclass(eq=False)
class Stream:
    device: int
    blocking: bool  # Blocking streams are ordered with their device's default stream.
    last: Work = field(default_factory=finished)
    capture: Capture | None = None
    destroyed: bool = False


@dataclass(eq=False)
class Event:
    work: Work = field(default_factory=finished)
    time: float = 0.0
    captured: bool = False
