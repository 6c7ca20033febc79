"""`hpcsim submit`."""

import math
import shlex
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli import studies
from hpcsim.cli.durations import parse_duration
from hpcsim.cli.habits import ChangesOption, FolderOption, exiting_on_error
from hpcsim.errors import InputError

_LONGEST_WARNING = 300  # s
_MOST_TASKS = 16


class Series(StrEnum):
    """A kind of scaling test."""

    STRONG = "strong"
    WEAK = "weak"


def _text(*flags: str, metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(*flags, metavar=metavar, help=help)  # type: ignore[no-any-return]


def command(
    path: studies.StudyArgument,
    folder: FolderOption = Path("out"),
    ranks: Annotated[
        str,
        _text("--ranks", "--ntasks", "-n", metavar="N", help="Of the run, or of each array task."),
    ] = "1",
    time: Annotated[
        str, _text("--time", metavar="TIME", help="As for sbatch, or like 45min or 2h.")
    ] = "1:00:00",
    nodes: Annotated[int | None, typer.Option("--nodes", min=1, metavar="N")] = None,
    partition: Annotated[str | None, typer.Option("--partition", metavar="NAME")] = None,
    account: Annotated[str | None, typer.Option("--account", metavar="NAME")] = None,
    job_name: Annotated[str | None, typer.Option("--job-name", metavar="NAME")] = None,
    more: Annotated[
        list[str] | None,
        _text("--sbatch", metavar="OPTION", help="Any other one, as in --sbatch=--mem=8G."),
    ] = None,
    warning: Annotated[
        str | None,
        _text(
            "--grace",
            metavar="TIME",
            help="Stop this long before the time limit. By default 5min, or a quarter of --time.",
        ),
    ] = None,
    launcher: Annotated[
        str | None,
        _text(
            "--launcher",
            metavar="COMMAND",
            help='Such as "srun --mpi=pmix". By default mpirun, or srun if there is no mpirun.',
        ),
    ] = None,
    modules: Annotated[
        list[str] | None, _text("--module", metavar="NAME", help="A module for the job to load.")
    ] = None,
    sources: Annotated[
        list[Path] | None, _text("--source", metavar="FILE", help="A file for the job to source.")
    ] = None,
    changes: ChangesOption = None,
    start_from: Annotated[
        Path | None, _text("--start-from", metavar="RESULT", help="The first guess of a run.")
    ] = None,
    vary: studies.VaryOption = None,
    is_zipped: studies.ZipOption = False,
    plot: studies.PlotOption = None,
    against: studies.AgainstOption = None,
    is_cold: studies.ColdOption = False,
    tasks: Annotated[
        int | None,
        typer.Option(
            "--array", min=1, metavar="N", help="The tasks of a scan. By default up to 16."
        ),
    ] = None,
    series: Annotated[
        Series | None, typer.Option("--scaling", help="A scaling test; --ranks may be a list.")
    ] = None,
    is_dry: Annotated[
        bool, typer.Option("--dry-run", help="Print the script; write and submit nothing.")
    ] = False,
) -> None:
    """Submit a run, a scan or a scaling test to SLURM.

    A run, and each task of a scan, takes a checkpoint before the time limit and requeues itself. A
    study file, or --vary, makes a scan. The script and the log are kept in DIR.
    """
    from hpcsim.case.reading import read_toml
    from hpcsim.results.folder import prepare_folder, write_text
    from hpcsim.studies.jobs import fill_script, log_pattern, submit_script
    from hpcsim.studies.scaling import read_rank_counts, split_launcher
    from hpcsim.studies.scan import plan_scan
    from hpcsim.studies.study import read_study

    with exiting_on_error():
        counts, is_scan = read_rank_counts(ranks), bool(vary) or "case" in read_toml(path)
        scan_flags = _flags(vary=vary, zip=is_zipped, plot=plot, against=against, cold=is_cold)
        _refuse(series and is_scan, "--scaling", "a scan")
        _refuse(start_from and (series or is_scan), "--start-from", "a scan or a scaling test")
        _refuse(not is_scan and (scan_flags or tasks), "--vary", "the flags of a scan", "needed by")
        _refuse(
            not series and not ranks.strip().isdecimal(),
            "--scaling",
            "a list of ranks",
            "needed by",
        )

        directives = {"--ntasks": str(counts[-1]), "--output": log_pattern(folder, is_scan)}
        directives |= _limits(time, None if series else warning or "")
        named = {"nodes": nodes, "partition": partition, "account": account, "job-name": job_name}
        directives |= {f"--{flag}": str(value) for flag, value in named.items() if value}
        options = _flags(set=changes, start_from=start_from and start_from.absolute())
        settings: dict[str, str | list[str]] = {
            "CASE": str(path.absolute()),
            "FOLDER": str(folder.absolute()),
            "OPTIONS": options + scan_flags,
            "MODULES": modules or [],
            "SOURCES": [str(each.absolute()) for each in sources or ()],
            "HPCSIM": [sys.executable, "-m", "hpcsim"],
            "LAUNCHER": split_launcher(launcher),
            "RANKS": ",".join(map(str, counts)),
        }
        if is_scan:
            points = len(plan_scan(read_study(path, changes, vary, zip=is_zipped), folder).points)
            count = min(tasks or min(math.ceil(points / 4), _MOST_TASKS), points)
            directives["--array"], settings["TASKS"] = f"0-{count - 1}", str(count)
            settings["OPTIONS"] = [*settings["OPTIONS"], f"--ranks-per-point={counts[-1]}"]
        else:
            _check_case(path, changes, is_scaling=bool(series))

        name = f"{series}-scaling" if series else "scan" if is_scan else "run"
        others = [each.partition("=") for each in more or ()]
        extra = {flag: value if equals else None for flag, equals, value in others}
        script = fill_script(name, directives | extra, settings)
        if is_dry:
            typer.echo(script.encode(errors="surrogateescape"), nl=False)  # As it is saved.
            return
        prepare_folder(folder)
        write_text(folder / f"{name}.sbatch", script)
        job = submit_script(folder / f"{name}.sbatch")
    print(f"Submitted batch job {job}. Its script and its log are in {shlex.quote(str(folder))}.")


def _flags(**values: object) -> list[str]:
    """Spell out options for the job's own command."""
    words = []
    for name, given in values.items():
        flag = f"--{name.replace('_', '-')}"
        for value in given if isinstance(given, list) else [given] if given else []:
            words.append(flag if value is True else f"{flag}={value}")
    return words


def _refuse(is_wrong: object, flag: str, other: str, relation: str = "not for") -> None:
    if is_wrong:
        raise InputError(flag, f"this is {relation} {other}", "See hpcsim submit --help.")


def _limits(time: str, warning: str | None) -> dict[str, str]:
    """Return the directives of the time limit and, unless `warning` is None, of its signal."""
    minutes = math.ceil(parse_duration("--time", time, bare=60) / 60)
    if minutes < 1:
        raise InputError("--time", "there is no time for the job", "Give at least a minute.")
    limits = {"--time": f"{minutes // 60}:{minutes % 60:02}:00"}
    if warning is None:
        return limits
    grace = parse_duration("--grace", warning) if warning else min(15 * minutes, _LONGEST_WARNING)
    if not 1 <= grace < min(60 * minutes, 65_536):  # SLURM keeps it in 16 bits.
        raise InputError("--grace", "this must be shorter than --time", "Change one of them.")
    return limits | {"--signal": f"B:USR1@{round(grace)}"}


def _check_case(path: Path, changes: list[str] | None, *, is_scaling: bool) -> None:
    """Find a mistake now, and not after hours in the queue."""
    from hpcsim.case.loading import load_case
    from hpcsim.case.overrides import parse_override
    from hpcsim.results.identity import identity_of
    from hpcsim.studies.scaling import check_steady

    case = load_case(path, dict(map(parse_override, changes or ())))
    identity_of(case)  # It opens the files.
    if is_scaling:
        check_steady(case)
