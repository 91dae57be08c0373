"""The commands and their options. Nothing heavy is imported here, so that --help is quick."""

import argparse
import re
from typing import Any, NoReturn

from .. import __version__
from .._support.urls import redacted


class UsageError(RuntimeError):
    """The options can work for no input, so the run ends at once."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized arguments: [^-]", message):
            message += "; an option takes one name, so quote a pattern that follows it"
        self.exit(2, f"{self.prog}: error: {redacted(message)}; see `{self.prog} --help`\n")


class _Store(argparse.Action):
    """Notes which options the user gave, and how often, since a default looks the same."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        if value == "":  # as from a shell variable that is not set
            raise argparse.ArgumentError(self, "it is empty; give a value, or leave it out")
        options.given = [*options.given, self.dest]
        setattr(options, self.dest, value)


def as_flags(message: str) -> str:
    """Spell the library's arguments in a message as the command's options."""
    names = r"(?<![-\w])(background_level|object_level|black_share|min_size|trials=)"
    return re.sub(names, lambda name: "--" + name[1].replace("_", "-").replace("=", " "), message)


def _numbers(count: int, example: str) -> Any:
    def parse(text: str) -> tuple[int, ...]:
        parts = re.split(r"\s*[xX×,]\s*", text.strip())
        if len(parts) != count or not all(part.isdecimal() for part in parts):
            raise argparse.ArgumentTypeError(
                f"write {count} whole numbers, such as {example}, not {text!r}"
            )
        return tuple(map(int, parts))

    return parse


def _option(text: str, kind: Any = str, metavar: str | None = None, **more: Any) -> dict[str, Any]:
    return {"help": text, "type": kind, "metavar": metavar, "action": _Store, **more}


def _flag(text: str) -> dict[str, Any]:
    return {"help": text, "action": "store_true"}


# Each option has one meaning, whichever command takes it.
_OPTIONS = {
    "sigma": _option("Gaussian noise's standard deviation, in the images' own units", float),
    "threshold": _option(
        "pixels at or beyond this value can form clusters, in the images' own units", float
    ),
    "alpha": _option(
        "false-alarm rate for one image or frame (default: %(default)s)", float, default=0.05
    ),
    "min-size": _option("report clusters of at least this size", int, "PIXELS"),
    "min-contrast": _option(
        "the least change to report, in the frames' own units (default: from the footage)",
        float,
        "VALUE",
    ),
    "background-level": _option(
        "with --sigma: the value of the background (default: 0)", float, "VALUE"
    ),
    "object-level": _option(
        "with --sigma: the value of an object (default: one that suits the noise)", float, "VALUE"
    ),
    "black-share": _option(
        "without --sigma: the share of pixels that pass the threshold (default: 0.39)",
        float,
        "SHARE",
    ),
    "polarity": _option(
        "which objects to look for (default: bright)", choices=("bright", "dark", "either")
    ),
    "adaptive": _flag("fit each image's own background and noise: the test for real images"),
    "multiscale": _flag("test at several smoothing widths, for faint objects"),
    "flatten": _flag("first remove a smooth background and banding"),
    "no-check": _flag("keep the chosen test, without a warning, for images that do not fit it"),
    "connectivity": _option(
        "neighbours of a pixel (default: 4)", int, choices=(4, 6, 8), default=4
    ),
    "exclude": _option("a mask image: pixels that are not zero in it are ignored", metavar="FILE"),
    "empty": _option(
        "empty images or video to calibrate on; may be repeated", metavar="PATH", action="append"
    ),
    "select": _option("read only this HDU, data set or channel of each file", metavar="NAME"),
    "detector": _option("use this saved detector", metavar="FILE"),
    "save": _option("save the detector or calibration", metavar="FILE"),
    "trials": _option("how many images to simulate", int, "N"),
    "seed": _option("seed of the simulation (default: 0)", int, default=0),
    "shape": _option("image size", _numbers(2, "1080x1920"), "HEIGHTxWIDTH"),
    "clusters": _option("write the table of detected clusters (.csv or .jsonl)", metavar="FILE"),
    "labels": _option("write a label image of each detection", metavar="FOLDER"),
    "overlays": _option("write a picture of each detection or event, outlined", metavar="FOLDER"),
    "plot": _option("write a plot (.png, .svg or .pdf)", metavar="FILE"),
    "scheduler": _option("run on this Dask cluster", metavar="ADDRESS"),
    "backend": _option(
        "where to compute (default: auto)", choices=("auto", "cuda", "cpu", "numpy"), default="auto"
    ),
    "format": _option(
        "style of the rows (default: table)", choices=("table", "jsonl", "csv"), default="table"
    ),
    "details": _flag("add the columns method and array, and for clusters peak, mass and p_value"),
    "name": _option("the model's name (default: %(default)s)", default="detector"),
    "dtype": _option(
        "the type of the input's pixels (default: %(default)s)",
        choices=("uint8", "uint16", "int16", "int32", "float16", "float32", "float64"),
        default="float32",
    ),
    "max-batch-size": _option(
        "the most images in a batch (default: %(default)s)", int, "N", default=64
    ),
    "device": _option(
        "where the model runs (default: auto, which is each GPU, or else the CPU)",
        choices=("auto", "cpu", "gpu"),
        default="auto",
    ),
    "instances": _option(
        "copies of the model on the CPU, or on each GPU (default: 1)", int, "N", default=1
    ),
    "p": _option("chances that a pixel is black", float, nargs="+", default=[]),
    "black-count": _option(
        "exact numbers of black pixels; implies --sweep", int, "N", nargs="+", default=[]
    ),
    "sweep": _flag("use one Newman-Ziff sweep for all shares, on the CPU"),
    "side": _option("sides of squares to try", int, "PIXELS", nargs="+", default=[]),
    "rate": _option("find the smallest square detected at this rate (default: 0.8)", float),
    "region": _option(
        "look only here; may be repeated",
        _numbers(4, "0,100,480,400"),
        "TOP,LEFT,BOTTOM,RIGHT",
        action="append",
        default=[],
    ),
    "events": _option(
        "write the events (.csv or .jsonl); - prints them instead of frames", metavar="FILE"
    ),
    "min-length": _option("leave out shorter events (default: 0)", float, "SECONDS", default=0.0),
    "gap": _option(
        "join events at most this far apart (default: 0.5)", float, "SECONDS", default=0.5
    ),
    "absorb-after": _option(
        "a change this long without movement is background (default: 60)",
        float,
        "SECONDS",
        default=60.0,
    ),
    "live": {
        "help": "drop frames when behind (default: cameras and streams)",
        "action": argparse.BooleanOptionalAction,
    },
    "fps": _option(
        "frame rate of a source without timestamps (default: arrival if live, its header, or 25)",
        float,
    ),
    "start": _option("skip to this time, in seconds or HH:MM:SS", metavar="TIME"),
    "end": _option("stop at this time", metavar="TIME"),
    "reconnect": _option(
        "try this long to reopen a lost stream; may be inf (default: the timeout)", float, "SECONDS"
    ),
    "clips": _option("save each event as a video", metavar="FOLDER"),
    "pad": _option(
        "add this much before and after each clip (default: 1)", float, "SECONDS", default=1.0
    ),
    "timeout": _option("give up on a silent stream (default: 10)", float, "SECONDS", default=10.0),
    "video-size": _option(
        "size of raw frames, as FFmpeg writes it", _numbers(2, "1920x1080"), "WIDTHxHEIGHT"
    ),
    "pixel-format": _option(
        "FFmpeg's name for raw frames' format (default: gray)", metavar="NAME", default="gray"
    ),
}
_ALIASES = {"exclude": ["--mask"]}
_TEST = (
    "sigma threshold alpha min-size background-level object-level black-share polarity "
    "adaptive multiscale flatten connectivity exclude"
)

# name: (summary, options, examples)
_COMMANDS = {
    "detect": (
        "Say which images hold an object.",
        f"{_TEST} select no-check empty detector save clusters labels overlays trials seed "
        "scheduler backend format details",
        [
            "photo.jpg",
            "frames/ --adaptive --overlays found/ --clusters found.csv --details",
            "'run*/*.fits' --empty darks/ --alpha 0.01",
        ],
    ),
    "screen": (
        "Say which frames of a fixed camera hold something.",
        "alpha min-size min-contrast exclude region empty detector events min-length gap "
        "overlays clips pad plot absorb-after start end live fps timeout reconnect video-size "
        "pixel-format connectivity backend format details",
        [
            "clip.mp4 --events - --overlays events/",
            "recordings/ --start 1:30:00 --events events.csv --details --clips clips/",
            "camera:0 --format jsonl",
            "- --video-size 640x480 < frames.raw",
        ],
    ),
    "calibrate": (
        "Print critical sizes by black share and alpha.",
        "shape p black-count sigma threshold alpha sweep connectivity exclude trials seed save "
        "scheduler backend format",
        ["--shape 450x450 --p 0.3 0.39 --alpha 0.05 1e-7", "--exclude mask.png --sigma 1.8"],
    ),
    "power": (
        "Estimate how often a clean picture or a square is detected in noise.",
        f"shape side rate {_TEST} plot trials seed backend format",
        ["--sigma 1.8 --rate 0.9 --plot power.png", "clean.png --sigma 1.8"],
    ),
    "demo": (
        "Hide an object in noise, find it, and save a figure.",
        "sigma seed plot backend format",
        ["--plot demo.png"],
    ),
    "export-triton": (
        "Write a saved detector as a model for NVIDIA's Triton server.",
        "name dtype max-batch-size device instances",
        ["camera.npz models/ --dtype uint8"],
    ),
    "info": ("Show each backend's state, and why.", "format", ["--format jsonl"]),
}
_POSITIONALS: dict[str, tuple[str, dict[str, Any]]] = {
    "detect": (
        "files",
        {"nargs": "+", "metavar": "PATH", "help": "image files, folders or patterns"},
    ),
    "screen": (
        "source",
        {
            "nargs": "+",
            "help": "videos, images, a folder, a URL, camera:N, or - for piped raw frames",
        },
    ),
    "power": (
        "picture",
        {
            "nargs": "?",
            "help": ("a clean picture; whole numbers are scaled to 0..1 unless a level is given"),
        },
    ),
}
_CHANGES: dict[tuple[str, str], dict[str, Any]] = {
    ("screen", "alpha"): {"default": 0.001},
    ("screen", "details"): {"help": "add the box, the file and the wall-clock time to the rows"},
    ("calibrate", "alpha"): {"nargs": "+", "default": [0.05, 0.01, 0.001]},
    ("power", "sigma"): {"required": True},
    ("power", "object-level"): {"help": "the value of the object (default: 1 more)"},
    ("demo", "sigma"): {"default": 1.8},
    ("demo", "plot"): {"default": "demo.png"},
}


def build() -> argparse.ArgumentParser:
    plain: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="gpu-percolation",
        description="Is there anything in this noisy image, of any shape?",
        epilog="example:\n  gpu-percolation detect photo.jpg --overlays found/\n\n"
        "exit status: 0 when all input was read, 1 when some failed, 2 for wrong usage",
        **plain,
    )
    top.add_argument("--version", action="version", version=f"gpu-percolation {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, options, examples) in _COMMANDS.items():
        epilog = "examples:" + "".join(f"\n  gpu-percolation {name} {one}" for one in examples)
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, **plain
        )
        command.set_defaults(given=[])
        if name == "export-triton":
            command.add_argument("detector", metavar="DETECTOR", help="a file from `detect --save`")
            command.add_argument("folder", metavar="FOLDER", help="the model repository")
        if name in _POSITIONALS:
            command.add_argument(_POSITIONALS[name][0], **_POSITIONALS[name][1])
        for option in options.split():
            settings = _OPTIONS[option] | _CHANGES.get((name, option), {})
            command.add_argument(f"--{option}", *_ALIASES.get(option, []), **settings)
    return top
