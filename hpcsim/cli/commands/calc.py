"""`hpcsim calc`."""

import inspect
import json
from typing import Annotated, Any

import typer

from hpcsim.calculator.options import OPTIONS, flag
from hpcsim.cli.messages import exiting_on_error, warn
from hpcsim.cli.options.common import JsonOption


def command(
    name: Annotated[str | None, typer.Argument(metavar="FORMULA")] = None,
    as_json: JsonOption = False,
    wants_help: Annotated[bool, typer.Option("--help", "-h")] = False,
    **texts: str | None,
) -> None:
    """Work out a closed formula of ion optics, with units.

    For example: hpcsim calc child-langmuir --species H+ --voltage 30kV --gap 10mm
    """
    from hpcsim.calculator.calculation import calculate

    with exiting_on_error():
        if name is None or wants_help:
            print(_help(name))
            return
        given = {option: text for option, text in texts.items() if text is not None}
        answers, warnings = calculate(name, given)
    for warning in warnings:
        warn(warning)
    if as_json:
        print(json.dumps({key: answer.value for key, answer in answers.items()}, indent=1))
    else:
        print("\n".join(f"{key} = {answer}" for key, answer in answers.items()))


def _help(name: str | None) -> str:
    """List the formulas, or the options of one formula. A list of all options would be too long."""
    from hpcsim.calculator.calculation import example, full_name, options_of
    from hpcsim.calculator.formulas import CALCULATORS

    if name is None:
        text = f"{inspect.getdoc(command)}\n\n`hpcsim calc FORMULA --help` lists its options."
        heading, rows = "Formulas", {key: each.help for key, each in CALCULATORS.items()}
    else:
        formula = CALCULATORS[full_name(name)]
        text, heading = f"{formula.help}. It prints all that the options allow.", "Options"
        rows = {f"{flag(key)} {example(key)}": OPTIONS[key].help for key in options_of(formula)}
        rows["--json"] = "Print the results as JSON, in SI units"
    width = max(map(len, rows))
    lines = (f"  {key:{width}}  {value}" for key, value in rows.items())
    usage = f"Usage: hpcsim calc {name or 'FORMULA'} [OPTIONS]"
    return "\n".join([usage, "", text, "", f"{heading}:", *lines])


def _parameter(name: str) -> inspect.Parameter:
    option = typer.Option(*map(flag, (name, *OPTIONS[name].aliases)))
    annotation: Any = Annotated[str | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


# Typer reads the options from the signature, so replace **texts by one parameter for each option.
*_named, _ = inspect.signature(command).parameters.values()
command.__signature__ = inspect.Signature([*_named, *map(_parameter, OPTIONS)])  # type: ignore[attr-defined]
