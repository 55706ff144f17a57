"""The command line: flags to objects, and nothing else. Heavy imports wait until they are needed."""

import itertools
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import SUPPRESS, ArgumentParser

from torchbobw import __version__
from torchbobw.training.options import CHECKPOINT, CONFIG, Options, merge, nest, read_yaml

_DEFAULTS = {"policy": "Guarded", "env": "Stochastic"}
_HELP = """\
usage: torchbobw {run,compare} ...

Best-of-both-worlds linear contextual bandits in PyTorch.

commands:
  run       Play one policy against one world or table
  compare   Run a study: every policy of a YAML file against every world in it

examples:
  torchbobw run --policy BoBWRealFTRL --policy.regularizer Tsallis --replicas 8 --out runs/tsallis
  torchbobw run --env Table --env.path data.csv --env.label y --rounds 20000 --out runs/table
  torchbobw compare study.yaml --out runs/study

'torchbobw COMMAND --help' lists a command's options, and --version prints the version."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code: 2 after a user's mistake, which gets one line on stderr."""
    command, *rest = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # γ on a console that lacks it
    try:
        if command in ("-h", "--help", "--version"):
            print(f"torchbobw {__version__}" if command == "--version" else _HELP)
            return 0
        if command not in ("run", "compare"):
            raise ValueError(f"the command must be run or compare, got {command!r}")
        with _sigterm_as_interrupt():
            return _run(rest) if command == "run" else _compare(rest)
    except (ValueError, OSError) as error:
        print("torchbobw: error:", *str(error).split(), file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print(" ".join(["torchbobw: stopped.", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _Terminated(KeyboardInterrupt):
    """SIGTERM."""


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    def terminate(*_: Any) -> NoReturn:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run_parser() -> ArgumentParser:
    parser = _Parser(
        prog="torchbobw run",
        usage="%(prog)s [--policy NAME] [--policy.ARG VALUE] [--env NAME] [--env.ARG VALUE] [options]",
        description="Play one policy against one world or table. Flags win over the YAML file.",
        epilog="Arguments nest: --policy.regularizer Tsallis --policy.regularizer.alpha 0.7",
    )
    for role, default in _DEFAULTS.items():
        parser.add_argument(f"--{role}", metavar="NAME", default=default, help="A class, or module.Class.")
        text = "List the choices, or show the arguments of one."
        parser.add_argument(f"--{role}.help", metavar="NAME", nargs="?", default=SUPPRESS, help=text)
    parser.add_argument(
        "--config", metavar="FILE", default=SUPPRESS, help="A YAML file, such as config.yaml."
    )
    parser.add_argument("--resume", action="store_true", help="Go on with the run in --out.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the run in --out.")
    parser.add_class_arguments(Options)
    return parser


def _flags(argv: list[str]) -> dict[str, str | None]:
    """Each flag's text. Which flags exist depends on the classes that they name, so argparse cannot know."""
    flags: dict[str, str | None] = {}
    last = None
    for token in argv:
        if token.startswith("--") and len(token) > 2:
            name, equals, text = token[2:].partition("=")
            name = name.replace("-", "_")
            flags[name], last = (text, None) if equals else (None, name)
        elif last is None:
            raise ValueError(f"unexpected {token!r}: options have the form --name value")
        else:
            flags[last], last = token, None
    return flags


def _run(argv: list[str]) -> int:
    if {"-h", "--help"} & set(argv):
        print(_run_parser().format_help())
        named = [f"--{role}.help" for role in _DEFAULTS if f"--{role}" in argv[:-1]]
        rest = [token for token in argv if token not in ("-h", "--help")]
        return max((_run([*rest, flag]) for flag in named), default=0)
    from torchbobw.training import config, help, signatures

    flags = _flags(argv)
    for name, text in flags.items():
        if re.fullmatch(r"(policy|env)(\..+)?\.help", name):
            print(help.for_flag(name.removesuffix(".help"), text or flags.get(name.removesuffix(".help"))))
            return 0
    switches = {name: flags.pop(name) or "true" for name in ("resume", "overwrite") if name in flags}
    resume, overwrite = (signatures.convert(switches.get(n, False), bool, n) for n in ("resume", "overwrite"))
    given = _layers(flags, resume)
    specs = {role: given.pop(role) for role in _DEFAULTS}
    options = Options(**config.checked(given, signatures.arguments(Options), "torchbobw run", ""))

    env = config.build_env(specs["env"], options.seed)
    policy = config.build_policy(
        specs["policy"], config.build_problem(env, options), options.replicas, options.seed
    )
    print(env.describe(), flush=True)
    out = Path(options.out).expanduser() if options.out else _new_folder(policy, env)
    from torchbobw.training import RoundProgressBar, run

    if resume and not (out / CHECKPOINT).exists():
        print(f"{out} has no checkpoint, so the run begins at round 0.", flush=True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "γ_t")  # it is among the notes
            result = run(
                policy,
                env,
                options.rounds,
                batch_size=options.batch_size,
                log_dir=out,
                log_points=options.log_points,
                accelerator=options.accelerator,
                devices=options.devices,
                resume=resume,
                overwrite=overwrite,
                checkpoint_seconds=options.checkpoint_seconds,
                progress=False,
                callbacks=[RoundProgressBar()] if options.progress else [],
            )
    except KeyboardInterrupt as stop:
        stop.add_note(f"To go on: torchbobw run --resume --out {shlex.quote(str(out))}")
        raise
    print(f"\n{result}\n", *(f"note: {note}" for note in result.notes), sep="\n")
    print(f"To see the curves: tensorboard --logdir {shlex.quote(str(out))}")
    return 0


def _layers(flags: dict[str, str | None], resume: bool) -> dict[str, Any]:
    """The resumed run's configuration, under the YAML file, under the flags."""
    from torchbobw.training.config import Text, read_spec

    known = {field.name for field in fields(Options)} | {"config"}
    for name, text in flags.items():
        if not text and (name in known or name.split(".")[0] in _DEFAULTS):
            raise ValueError(f"--{name} needs a value")
    files = [] if (path := flags.pop("config", None)) is None else [read_yaml(path)]
    if resume:
        out = flags.get("out") or (files[0].get("out") if files else None)
        if out is None:
            raise ValueError("--resume needs the folder of the run: give --out")
        if (stored := Path(str(out), CONFIG).expanduser()).is_file():
            files.insert(0, read_yaml(stored))
        elif not files and set(flags) == {"out"}:
            raise ValueError(f"{out} holds no run to resume: it has no {CONFIG}")
    given: dict[str, Any] = {}
    for key, value in itertools.chain.from_iterable(file.items() for file in files):
        given[key] = merge(given.get(key), value)
    for name in sorted(flags, key=lambda name: name.replace(".init_args", "").count(".")):
        head, _, tail = name.partition(".")
        text = Text(flags[name])
        if head in _DEFAULTS:
            given[head] = merge(given.get(head), nest(tail, read_spec(text, name)))
        else:
            given[name] = text
    for role, default in _DEFAULTS.items():
        spec = given.get(role) or default
        given[role] = {"class_path": default, **spec} if isinstance(spec, dict) else spec
    return given


def _new_folder(policy: object, env: object) -> Path:
    stem = f"{type(policy).__name__}-{type(env).__name__}"
    return next(path for n in itertools.count(1) if not (path := Path("runs", f"{stem}-{n}")).exists())


def _compare(argv: list[str]) -> int:
    parser = _Parser(
        prog="torchbobw compare",
        description="Run every policy of a study against every world in it. Run again, it does only the "
        "cells that are missing or changed.",
    )
    parser.add_argument("study", help="The study's YAML file.")
    parser.add_argument(
        "--out", metavar="DIR", required=True, help="The folder for results.csv and the report."
    )
    parser.add_argument("--workers", metavar="N", type=int, help="Local processes; 0 runs in this one.")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    parser.add_argument("--overwrite", action="store_true", help="Do every cell again.")
    if {"-h", "--help"} & set(argv):
        print(parser.format_help())
        return 0
    args = parser.parse_args(argv)
    from torchbobw.experiments import compare

    try:
        result = compare(
            args.study, args.out, workers=args.workers, scheduler=args.scheduler, overwrite=args.overwrite
        )
    except KeyboardInterrupt as stop:
        stop.add_note("Finished cells are kept: run the command again, without --overwrite, to go on.")
        raise
    print(result)
    return 1 if result.failures else 0
