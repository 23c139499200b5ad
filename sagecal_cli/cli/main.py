"""The ``sagecal-cli`` program: it finds a command, and turns its arguments into options."""

import contextlib
import importlib
import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from sagecal_cli.cli.console import (
    Console,
    reporting_errors,
)
from sagecal_cli.cli.process import (
    prepare_process,
    quick_exit,
    safe_streams,
)
from sagecal_cli.core.errors import SagecalError, did_you_mean
from sagecal_cli.core.events import unused_option
from sagecal_cli.core.version import VERSION
from sagecal_cli.options.config import read_tables
from sagecal_cli.options.schema import SWITCH, Option, Repeated, last_of, options_of

#: Each command, and the module of this package that holds it.
COMMANDS = {
    "calibrate": "calibrate",
    "predict": "solutions",
    "apply": "solutions",
    "undo": "solutions",
    "solutions": "solutions",
    "legacy": "legacy",
    "dp3": "dp3.command",
    "simulate": "simulate",
    "report": "report",
    "image": "image",
    "inspect": "inspect",
    "sky": "sky",
    "demo": "calibrate",
    "compile": "compile",
    "schema": "schema",
}
_GENERAL = "General"
# A longer list of choices goes into an option's text, where it can be wrapped.
_LONGEST_METAVAR = 32


class _Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"sagecal_cli.cli.{COMMANDS[cmd_name]}"), cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # A script may hold the program's name in a variable, with no room for a second word.
        if args and args[0] != "-h" and re.match("-[A-Za-z]", args[0]):
            args = ["legacy", *args]
        elif args and re.match(r"[\w.]+=|.*\.parset$", args[0]):
            args = ["dp3", *args]
        return super().parse_args(ctx, args)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f'There is no command "{args[0]}".{did_you_mean(args[0], COMMANDS)}')
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command with its whole first line, which click would cut short."""
        commands = {name: self.get_command(ctx, name) for name in COMMANDS}
        rows = [(name, str(c.help).partition("\n")[0]) for name, c in commands.items() if c]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


@click.group(
    cls=_Commands,
    context_settings={"max_content_width": 100, "help_option_names": ["-h", "--help"]},
)
@click.version_option(VERSION, prog_name="sagecal-cli")
def program() -> None:
    """Direction-dependent calibration of radio interferometers with the SAGE algorithm.

    \b
    To try it:       sagecal-cli demo FOLDER
    On your data:    sagecal-cli calibrate obs.ms --sky sky.skymodel --interval 30
    From SAGECal:    sagecal-cli legacy -d obs.ms -s sky.lsm -c sky.cluster -t 30
    From DP3:        sagecal-cli dp3 solve.parset msin=obs.ms

    \b
    Exit status:
      0  The job is done.
      1  The job could not finish. Run the same command again to carry on.
      2  The options or the input are bad. Nothing was written.
      3  All was written, but part of the data could not be solved or came out worse.

    On Lustre or NFS, set SAGECAL_IO=casacore to read and write only through casacore.
    """


def main() -> None:
    """Run the program on the process's arguments."""
    prepare_process()
    with quick_exit(), safe_streams():
        program(prog_name="sagecal-cli")


class GroupedOption(click.Option):
    """An option that ``--help`` lists under a heading."""

    def __init__(
        self, names: list[str], group: str, multiple: bool = True, **attributes: Any
    ) -> None:
        super().__init__(names, multiple=multiple, **attributes)
        self.group = group


class Command(click.Command):
    """A command whose help has its options in groups, and then examples.

    If it has ``main_options``, ``--help`` explains those and only names the rest, and
    ``--help-all`` explains them all.
    """

    examples = ""
    main_options: Sequence[str] = ()

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        main = () if ctx.meta.get("help_all") else self.main_options
        records, groups = {}, dict[str, list[click.Option]]()
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                # Without a switch's --no- form.
                records[option.name] = record[0].partition(" / ")[0], record[1]
                if option.name not in main:
                    groups.setdefault(getattr(option, "group", _GENERAL), []).append(option)
        if not main:
            for title, options in groups.items():
                with formatter.section(title):
                    formatter.write_dl([records[option.name] for option in options], col_max=26)
            return
        with formatter.section("Main options"):
            formatter.write_dl([records[name] for name in main], col_max=26)
        with formatter.section("Other options, which --help-all explains"):
            column = max(map(len, groups)) + 4
            for title, options in groups.items():
                # Click's own wrapping would break a flag at its hyphens.
                text = textwrap.fill(
                    ", ".join(max(option.opts, key=len) for option in options),
                    formatter.width,
                    initial_indent=f"  {title}".ljust(column),
                    subsequent_indent=" " * column,
                    break_on_hyphens=False,
                    break_long_words=False,
                )
                formatter.write(f"{text}\n")

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.examples:
            with formatter.section("Examples"):
                for line in inspect.cleandoc(self.examples).splitlines():
                    formatter.write(f"  {line}\n")


def command(
    name: str, settings: type | None = None, examples: str = "", main_options: str = ""
) -> Callable[[Callable[..., int | None]], Command]:
    """Make a command of ``function(console, **arguments, **options)``.

    Put ``@click.argument`` below this decorator. The function gets only the options that were
    given, ``config`` among them, unchecked: the workflow checks them. It imports its
    workflow inside its body, passes ``console`` as the listener, and may return an exit status.
    ``main_options`` names those that a newcomer needs, with spaces between them.
    """

    def decorate(function: Callable[..., int | None]) -> Command:
        own = list(reversed(getattr(function, "__click_params__", [])))
        options = list(options_of(settings)) if settings else []
        declared, repeatable = list(map(_flag, options)), {o.name for o in options if o.repeatable}
        if settings:
            help_text = (
                "Read options from a TOML file, whose keys are these options without their "
                "leading dashes. Options on the command line override it."
            )
            declared.append(
                GroupedOption(
                    ["--config"], _GENERAL, type=click.Path(), help=help_text, metavar="FILE"
                )
            )

        def run(quiet: bool, verbose: bool, log_file: tuple[str, ...], **values: Any) -> None:
            # Click collects every value of every flag, so that none is dropped unnoticed.
            for name in (str(flag.name) for flag in declared):
                if not (given := values.pop(name)):
                    continue
                single = Repeated(given) if len(given) > 1 else given[0]
                values[name] = given if name in repeatable else single
            console = Console(quiet=quiet, verbose=verbose)
            with reporting_errors(console):
                if log_file:
                    _open_log(console, Path(log_file[-1]), values)
                    last_of("--log-file", log_file, console)
                if quiet and verbose:
                    console(unused_option("--quiet", "on the details that --verbose prints"))
                status = function(console, **values)
            raise SystemExit(status or 0)

        parameters = [*own, *declared, *_message_flags(), *([_help_all()] if main_options else [])]
        result = Command(name, callback=run, params=parameters, help=inspect.getdoc(function))
        result.examples, result.main_options = examples, main_options.split()
        return result

    return decorate


def _open_log(console: Console, path: Path, values: dict[str, Any]) -> None:
    from sagecal_cli.pipeline.safeguards import check_log_file

    given = [value.values if isinstance(value, Repeated) else value for value in values.values()]
    if "config" in values:
        with contextlib.suppress(SagecalError):  # The job reports it, to the log too.
            top, steps = read_tables(Path(values["config"]))
            given += [value for table in (top, *steps) for value, _ in table.values()]
    items = [item for v in given for item in (v if isinstance(v, tuple | list) else [v])]
    check_log_file(
        path, [item for item in items if isinstance(item, str | Path) and "\0" not in str(item)]
    )
    console.log_to(path)


def describe(option: Option) -> str:
    """Return an option's help, with its default."""
    text = option.help
    if option.repeatable and "epeat" not in text:
        text += " Repeatable."
    if option.default is None or option.default is False or option.default == ():
        return text
    default = f"{option.default:g}" if isinstance(option.default, float) else option.default
    return text if "Default:" in text else f"{text} Default: {default}."


def _flag(option: Option) -> GroupedOption:
    if option.kind is SWITCH:
        # The --no- form lets a flag turn off what a configuration file turned on.
        names = [f"{option.flag}/--no-{option.flag[2:]}", option.name]
        return GroupedOption(names, option.group, default=None, help=describe(option))

    def complete(ctx: click.Context, parameter: click.Parameter, start: str) -> list[str]:
        return [word for word in option.kind.choices if word.startswith(start)]

    metavar, text = option.kind.metavar, describe(option)
    if option.kind.choices and len(metavar) > _LONGEST_METAVAR:
        metavar, text = "NAME", f"{text} Choose from: {', '.join(option.kind.choices)}."
    return GroupedOption(
        [option.flag, option.name],
        option.group,
        type=click.Path(readable=False) if "FILE" in option.kind.metavar else str,
        shell_complete=complete if option.kind.choices else None,
        metavar=metavar,
        help=text,
    )


def _help_all() -> click.Option:
    def show(ctx: click.Context, parameter: click.Parameter, is_given: bool) -> None:
        if is_given and not ctx.resilient_parsing:
            ctx.meta["help_all"] = True
            click.echo(ctx.get_help(), color=ctx.color)
            ctx.exit()

    return click.Option(
        ["--help-all"],
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=show,
        help="Explain every option, and exit.",
    )


def _message_flags() -> list[GroupedOption]:
    return [
        GroupedOption(
            ["--quiet"], _GENERAL, False, is_flag=True, help="Print only warnings and errors."
        ),
        GroupedOption(["--verbose"], _GENERAL, False, is_flag=True, help="Print details too."),
        GroupedOption(
            ["--log-file"],
            _GENERAL,
            type=click.Path(readable=False),
            metavar="FILE",
            help="Append every message, details too, to this file.",
        ),
    ]
