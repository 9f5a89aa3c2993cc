"""The `torchmv` program. Whatever is slow to import is imported by the command that needs it."""

import argparse
import io
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from torchmv import __version__
from torchmv._app import bundled, messages
from torchmv._app.check import PARTS
from torchmv._app.folder import CONFIG, quoted
from torchmv._app.ranks import Ranks


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        arguments = _parse(argv)
    except SystemExit as stop:  # After help, the version or a mistake in the command.
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal lacks is no error.
        sys.stdout.reconfigure(errors="backslashreplace")
    ranks = Ranks()
    try:
        arguments.command(arguments, ranks)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if getattr(arguments, "traceback", False):
            traceback.print_exc()
        message, status = messages.describe(error)
        if ranks.fails_first():
            where = f"rank {ranks.rank}: " if ranks.rank else ""
            print(f"torchmv: {where}{message}", file=sys.stderr, flush=True)
        return status
    finally:
        ranks.leave()
    return 0


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="torchmv",
        description="Simulate McKean-Vlasov SDEs with interacting particles.",
        epilog="example: torchmv run convolution particles=1e5 model.sigma=0.2",
    )
    parser.add_argument("--version", action="version", version=f"torchmv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    run = add("run", "run a config")
    run.add_argument("config", metavar="CONFIG", help="a YAML file, or the name of a bundled one")
    run.add_argument(
        "--out", metavar="DIR", help="the run folder (default: tb_logs/<config>/version_N)"
    )
    resume = add("resume", "finish a run that was stopped, or extend one to a later t1")
    resume.add_argument("folder", metavar="DIR", help="the run folder")
    animate = add("animate", "make an animation from a run's snapshots")
    animate.add_argument("folder", metavar="DIR", help="the run folder")
    animate.add_argument(
        "--out", metavar="FILE", help="a .gif, .png or .webp file (default: DIR/animation.gif)"
    )
    animate.add_argument("--fps", type=float, default=10.0, help="frames a second (default: 10)")
    estimate = add("estimate", "estimate the errors of a run's final mean and variance")
    estimate.add_argument("config", metavar="CONFIG", help="as for run, or a run folder")
    estimate.add_argument(
        "--no-split",
        action="store_true",
        help="take the sampling error from copies of the whole cloud, and not from parts of it",
    )
    examples = {
        run: "model.order=10",
        resume: "t1=2",
        animate: "picture.kind=radial",
        estimate: "dt=0.005",
    }
    for command, example in examples.items():
        command.add_argument(
            "overrides", nargs="*", default=[], metavar="key=value", help=f"such as {example}"
        )
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    run.set_defaults(command=_run)
    resume.set_defaults(command=_resume)
    animate.set_defaults(command=_animate)
    estimate.set_defaults(command=_estimate)
    check = add("check", "verify this machine, in about a minute")
    check.add_argument("parts", nargs="*", metavar="PART", help=f"only some of {', '.join(PARTS)}")
    check.add_argument("--device", default="auto", help="such as cpu or cuda:1 (default: auto)")
    check.add_argument("--traceback", action="store_true", help="show where an error arose")
    check.set_defaults(command=_check)
    add("list", "list the bundled configs").set_defaults(command=_list)
    show = add("show", "print a bundled config, to start your own from")
    show.add_argument("name", metavar="NAME")
    show.set_defaults(command=_show)

    # argparse leaves over the overrides that follow an option.
    arguments, rest = parser.parse_known_args(argv)
    if rest:
        if not hasattr(arguments, "overrides") or any(word.startswith("-") for word in rest):
            parser.error(f"unknown arguments {' '.join(rest)}; a setting is written as key=value")
        arguments.overrides = [*arguments.overrides, *rest]
    return arguments


def _config(typed: str) -> Path:
    """The config that is meant by a file's path, a bundled config's name or a run folder."""
    path = Path(typed).expanduser()
    if path.is_dir() and (path / CONFIG).exists() and path.name not in bundled.configs():
        return path / CONFIG
    if not path.exists() or path.is_dir():
        return bundled.named(typed, "file or bundled config")
    return path


def _run(arguments: argparse.Namespace, ranks: Ranks) -> None:
    from torchmv._app import commands

    path, typed = _config(arguments.config), Path(arguments.config).expanduser()
    if path == typed / CONFIG:
        raise ValueError(
            f"{typed} is a folder; name a config in it, or use: torchmv resume {quoted(typed)}"
        )
    out = None if arguments.out is None else Path(arguments.out).expanduser()
    commands.run(path, arguments.overrides, out, ranks)


def _estimate(arguments: argparse.Namespace, ranks: Ranks) -> None:
    from torchmv._app import commands

    commands.estimate(_config(arguments.config), arguments.overrides, not arguments.no_split, ranks)


def _resume(arguments: argparse.Namespace, ranks: Ranks) -> None:
    from torchmv._app import commands

    commands.resume(Path(arguments.folder).expanduser(), arguments.overrides, ranks)


def _animate(arguments: argparse.Namespace, ranks: Ranks) -> None:
    from torchmv._app import commands

    out = None if arguments.out is None else Path(arguments.out).expanduser()
    commands.animate(Path(arguments.folder).expanduser(), arguments.overrides, out, arguments.fps)


def _check(arguments: argparse.Namespace, ranks: Ranks) -> None:
    from torchmv._app.check import report

    report.run(arguments.parts, arguments.device, arguments.traceback)


def _list(arguments: argparse.Namespace, ranks: Ranks) -> None:
    configs = bundled.configs()
    for name, path in configs.items():
        print(f"{name:{max(map(len, configs))}}  {bundled.description(path)}")


def _show(arguments: argparse.Namespace, ranks: Ranks) -> None:
    print(bundled.named(arguments.name).read_text(encoding="utf-8"), end="")
