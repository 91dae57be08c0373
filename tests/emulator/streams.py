"""Lazy streams: queued work runs only when something waits for it.

A missing synchronisation therefore gives stale data every time, instead of once in a while.
"""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(eq=False)
class Work:
    action: Callable[[], object] | None
    after: list["Work"]
    done: bool = False
    polled: bool = False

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
        """Report unfinished work once, then run it, so that polling loops end."""
        if self.polled:
            self.finish()
        self.polled = True
        return self.done


def finished() -> Work:
    return Work(None, [], done=True)


@dataclass(eq=False)
class Stream:
    device: int
    blocking: bool  # Blocking streams are ordered with their device's default stream.
    last: Work = field(default_factory=finished)
    capture: list[Callable[[], object]] | None = None
    capture_failed: bool = False
    destroyed: bool = False


@dataclass(eq=False)
class Event:
    work: Work = field(default_factory=finished)
    time: float = 0.0
