"""gpu-percolation screen"""

import contextlib
import functools
import io
import itertools
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._support import checks
from .._video import Event, ScreenedFrame, screen, sources
from .._video.timeline import EventJoiner, Trace
from . import common, outputs, signals
from .output import Rows, say

_FRAME_COLUMNS = {
    "frame": 7,
    "time": 9,
    "detected": 0,
    "size": 7,
    "warm_up": 0,
    "promise": 10,
    "dropped": 0,
}
_EVENT_COLUMNS = {
    "start": 9,
    "end": 9,
    "first_frame": 0,
    "last_frame": 0,
    "peak_frame": 0,
    "peak_size": 0,
}
_BOX_COLUMNS = {"top": 5, "left": 5, "bottom": 0, "right": 0}


def _columns(
    usual: dict[str, int], style: str, details: bool, source: sources.Source
) -> dict[str, int]:
    """Scripts rely on the usual columns. People get those of the others that say something."""
    if details:
        return usual | _BOX_COLUMNS | {"file": 0, "wall_clock": 0}
    if style != "table":
        return usual
    wall_clock = {"wall_clock": 29} if source.live else {}
    return usual | _BOX_COLUMNS | wall_clock | ({"file": 0} if source.has_several_files else {})


def _write(table: Rows | outputs.Table, one: ScreenedFrame | Event, **more: Any) -> None:
    wall_clock = one.wall_clock and one.wall_clock.astimezone().isoformat(timespec="milliseconds")
    more |= dict(zip(_BOX_COLUMNS, one.box or [None] * 4, strict=True), wall_clock=wall_clock)
    table.write(*(more[name] if name in more else getattr(one, name) for name in table.columns))


def _source(options: Namespace) -> sources.Source:
    reading = sources.Reading.checked(
        options.fps,
        options.timeout,
        options.reconnect,
        options.start,
        options.end,
        live=options.live,
        masked=bool(options.region or options.exclude),
        colour=bool(options.overlays),
        recorded=bool(options.clips),
    )
    if options.source != ["-"]:
        if options.video_size:
            raise ValueError(
                "--video-size is for raw frames on standard input; give - as the source"
            )
        return sources.open_source(options.source, reading)
    if not options.video_size:
        raise ValueError(
            "raw frames need --video-size WIDTHxHEIGHT, and --pixel-format unless gray"
        )
    # Unbuffered, since a buffer's lock would be held by the reading thread at exit.
    raw = io.FileIO(sys.stdin.fileno(), closefd=False)
    shape = checks.image_shape(options.video_size[::-1])
    return sources.raw_source(raw, shape, options.pixel_format, reading)


class _Results:
    """Everything but the rows of frames. Each event is on disk as soon as it is over."""

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.joiner = EventJoiner(options.min_length, options.gap)
        self.pad = checks.seconds(options.pad, "--pad")
        self.table: Rows | outputs.Table | None = None
        self.trace = Trace()
        self.dropped = 0
        self.failed = False
        self.is_live = False
        self.clips = None
        if options.clips:
            from .._video.clips import Clips

            self.clips = Clips(
                functools.partial(self._stem, options.clips, [".mp4", ".mkv"]), self.pad
            )

    def _stem(self, folder: str, endings: list[str], event: Event) -> Path:
        """A live source's frames count from 0 in each run, so it must not take an earlier name."""
        name = f"event.{event.first_frame:07d}"
        names = itertools.chain([name], (f"{name}~{number}" for number in itertools.count(2)))
        free = (
            one
            for one in names
            if not (self.is_live and any(Path(folder, one + end).exists() for end in endings))
        )
        return Path(folder, next(free))

    def _save_overlay(self, event: Event) -> None:
        from .._plots.overlay import save_overlay

        peak = event.peak
        path = f"{self._stem(self.options.overlays, ['.overlay.png'], event)}.overlay.png"
        try:
            save_overlay(path, peak.image if peak.colour is None else peak.colour, peak.found)
        except OSError as error:
            say(f"error: {error}")
            self.failed = True

    def end_event(self) -> None:
        """A stream is lost, and the event under way should not wait for its return."""
        with signals.postponed():
            finished = self.joiner.close()
            self._report(finished)
            if self.clips:
                self.clips.close(finished)
            self._report_faults()

    def _report(self, events: list[Event]) -> None:
        for event in events:
            peak = event.peak
            if self.table:
                _write(self.table, event, peak_frame=peak.frame, peak_size=peak.size)
            if self.options.overlays:
                self._save_overlay(event)

    def _report_faults(self) -> None:
        while self.clips and self.clips.faults:
            say(f"error: {self.clips.faults.pop(0)}")
            self.failed = True

    def add(self, frame: ScreenedFrame) -> None:
        if self.table:
            self.table.start()
        finished = self.joiner.add(frame)
        self.trace.add(frame)
        self.dropped += frame.dropped
        if self.clips:
            self.clips.add(frame, finished, self.joiner.open)
        self._report(finished)
        self._report_faults()

    def _save_plot(self) -> None:
        if self.options.plot and self.trace.points:
            from .._plots.figures import save_timeline

            save_timeline(self.options.plot, self.trace.points)

    def close(self) -> None:
        finished = self.joiner.close()
        if self.dropped:
            say(f"warning: {self.dropped} frames were dropped to keep up with the live source")
        with contextlib.ExitStack() as rest:  # One that fails does not cost the others.
            rest.callback(self._save_plot)
            rest.callback(self._report_faults)
            if self.clips:
                rest.callback(self.clips.close, finished)
            self._report(finished)


def _warn_of_unused(options: Namespace, source: sources.Source) -> None:
    if options.detector:
        common.warn_unused(options, "alpha connectivity", "the saved detector has its own")
        common.warn_unused(options, "absorb_after", "a saved detector learns nothing")
    if options.source != ["-"]:
        common.warn_unused(options, "pixel_format", "the source states its own")
    if source.is_stamped:
        common.warn_unused(options, "fps", "the video has its own timestamps")
    if not source.live:
        common.warn_unused(options, "reconnect", "the source is not a live stream")
    if not (source.live or "://" in options.source[0]):
        common.warn_unused(options, "timeout", "the source is not a stream")
    if not options.clips:
        common.warn_unused(options, "pad", "it is for --clips")
    if not (options.events or options.clips or options.overlays):
        common.warn_unused(options, "min_length gap", "it is for --events, --clips and --overlays")


def run(options: Namespace) -> int:
    common.check_options(options)
    outputs.check(options, [*options.source, *(options.empty or [])])
    results = _Results(options)
    exclude = common.mask_of(options)
    source = _source(options)
    source.on_loss = results.end_event
    results.is_live = source.live or bool(options.live)
    _warn_of_unused(options, source)
    names = "alpha min_size min_contrast empty detector absorb_after live connectivity backend"
    frames = screen(
        source,
        exclude=exclude,
        regions=options.region,
        pictures=bool(options.overlays),
        cache=common.cache_folder(),
        **{name: getattr(options, name) for name in names.split()},
    )
    for folder in filter(None, (options.overlays, options.clips)):
        Path(folder).mkdir(parents=True, exist_ok=True)
    usual = _EVENT_COLUMNS if options.events == "-" else _FRAME_COLUMNS
    printed = Rows(
        options.format,
        _columns(usual, options.format, options.details, source),
        goes_on=outputs.writes_files(options) and not results.is_live,
    )
    with contextlib.ExitStack() as stack:
        if options.events == "-":
            results.table = printed
            printed.start()
        elif options.events:
            columns = _columns(_EVENT_COLUMNS, "file", options.details, source)
            results.table = stack.enter_context(
                contextlib.closing(
                    outputs.Table(options.events, columns, keeps_older=results.is_live)
                )
            )
        try:
            for frame in stack.enter_context(contextlib.closing(frames)):
                with signals.postponed():
                    results.add(frame)
                if printed is not results.table:
                    _write(printed, frame)
        finally:  # A fault or a signal keeps everything up to that point.
            with signals.postponed():
                results.close()
    return int(results.failed)
