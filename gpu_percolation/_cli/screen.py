"""gpu-percolation screen"""

import contextlib
import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._support import checks
from .._video import Event, ScreenedFrame, screen
from .._video.sources import raw_source
from .._video.timeline import EventJoiner, Trace
from . import common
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


def _source(options: Namespace) -> Any:
    if options.source != ["-"]:
        if options.video_size:
            raise ValueError(
                "--video-size is for raw frames on standard input; give - as the source"
            )
        return options.source[0] if len(options.source) == 1 else options.source
    if not options.video_size:
        raise ValueError(
            "raw frames need --video-size WIDTHxHEIGHT, and --pixel-format unless gray"
        )
    # Unbuffered, since a buffer's lock would be held by the reading thread at exit.
    raw = io.FileIO(sys.stdin.fileno(), closefd=False)
    shape, fps = (
        checks.image_shape(options.video_size[::-1]),
        checks.positive_number(options.fps, "--fps"),
    )
    return raw_source(raw, shape, options.pixel_format, fps)


def _with_details(columns: dict[str, int], wanted: bool) -> dict[str, int]:
    return columns | _BOX_COLUMNS if wanted else columns


def _box(table: Rows, frame: ScreenedFrame) -> tuple[int | None, ...]:
    return (frame.box or (None,) * 4) if "top" in table.columns else ()


def _report(events: list[Event], table: Rows | None, overlays: str | None) -> None:
    for event in events:
        peak = event.peak
        if table:
            table.write(
                event.start,
                event.end,
                event.first_frame,
                event.last_frame,
                peak.frame,
                peak.size,
                *_box(table, peak),
            )
        if overlays:
            from .._plots.overlay import save_overlay

            save_overlay(
                Path(overlays, f"event.{event.first_frame:07d}.overlay.png"), peak.image, peak.found
            )


def run(options: Namespace) -> int:
    common.check_options(options)
    joiner, trace, dropped = EventJoiner(options.min_length, options.gap), Trace(), 0
    names = "alpha min_size min_contrast empty detector absorb_after live fps timeout connectivity"
    frames = screen(
        _source(options),
        exclude=common.mask_of(options),
        regions=options.region,
        pictures=bool(options.overlays),
        backend=options.backend,
        cache=common.cache_folder(),
        **{name: getattr(options, name) for name in names.split()},
    )
    if options.overlays:
        Path(options.overlays).mkdir(parents=True, exist_ok=True)
    details = options.details or options.format == "table"
    rows = (
        None
        if options.events == "-"
        else Rows(options.format, _with_details(_FRAME_COLUMNS, details))
    )
    with contextlib.ExitStack() as stack:
        table = None if rows else Rows(options.format, _with_details(_EVENT_COLUMNS, details))
        if rows and options.events:
            table = stack.enter_context(
                common.table_file(
                    options.events, "--events", _with_details(_EVENT_COLUMNS, options.details)
                )
            )
        if table:
            table.start()
        try:
            for frame in stack.enter_context(contextlib.closing(frames)):
                if rows:
                    rows.write(
                        *(getattr(frame, name) for name in _FRAME_COLUMNS), *_box(rows, frame)
                    )
                _report(joiner.add(frame), table, options.overlays)
                trace.add(frame)
                dropped += frame.dropped
        finally:  # A fault or Ctrl-C keeps everything up to that point.
            _report(joiner.close(), table, options.overlays)
            if dropped:
                say(f"warning: {dropped} frames were dropped to keep up with the live source")
            if options.plot and trace.points:
                from .._plots.figures import save_timeline

                save_timeline(options.plot, trace.points)
    return 0
