"""Turns a settings class into a click command, with the options that all commands share."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.signals import STOPPED, interruptible
from sagecal_cli.core.errors import SagecalError
from sagecal_cli.core.events import unused_option
from sagecal_cli.options.config import read_config
from sagecal_cli.options.schema import REQUIRED, SWITCH, Option, Repeated, last_of, options_of

_GENERAL = "General"


class GroupedOption(click.Option):
    """An option that ``--help`` lists under a heading."""

    def __init__(
        self, names: list[str], group: str, multiple: bool = True, **attributes: Any
    ) -> None:
        super().__init__(names, multiple=multiple, **attributes)
        self.group = group


class Command(click.Command):
    """A command whose help has its options in groups, and then examples."""

    examples = ""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                flags = record[0].partition(" / ")[0]  # Without a switch's --no- form.
                group = getattr(parameter, "group", _GENERAL)
                groups.setdefault(group, []).append((flags, record[1]))
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.examples:
            with formatter.section("Examples"):
                for line in inspect.cleandoc(self.examples).splitlines():
                    formatter.write(f"  {line}\n")


def command(
    name: str, settings: type | None = None, examples: str = ""
) -> Callable[[Callable[..., int | None]], Command]:
    """Make a command of ``function(console, **arguments, **options)``.

    Put ``@click.argument`` below this decorator. The function gets only the options that were
    given, ``config`` among them, unchecked: `options.schema.build` checks them. It imports its
    workflow inside its body, passes ``console`` as the listener, and may return an exit status.
    """

    def decorate(function: Callable[..., int | None]) -> Command:
        own = list(reversed(getattr(function, "__click_params__", [])))
        options = list(options_of(settings)) if settings else []
        declared, repeatable = list(map(_flag, options)), {o.name for o in options if o.repeatable}
        if settings:
            help_text = "Read options from a TOML file with the flags' names. Flags win."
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

        parameters = [*own, *declared, *_message_flags()]
        result = Command(name, callback=run, params=parameters, help=inspect.getdoc(function))
        result.examples = examples
        return result

    return decorate


def _open_log(console: Console, path: Path, values: dict[str, Any]) -> None:
    from sagecal_cli.workflows.outputs import check_log_file

    given = [value.values if isinstance(value, Repeated) else value for value in values.values()]
    if "config" in values:
        with contextlib.suppress(SagecalError):  # The job reports it, to the log too.
            given += [value for value, _ in read_config(Path(values["config"])).values()]
    items = [item for v in given for item in (v if isinstance(v, tuple | list) else [v])]
    check_log_file(
        path, [item for item in items if isinstance(item, str | Path) and "\0" not in str(item)]
    )
    console.log_to(path)


@contextlib.contextmanager
def reporting_errors(console: Console) -> Iterator[None]:
    """Turn the expected ways for a job to end early into a message and an exit status."""

    def report(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        """Called with an error that cannot be raised; see `io.ms.access.writing`."""
        if isinstance(error, SagecalError):
            console.error(str(error))
        else:
            sys.__excepthook__(kind, error, trace)

    def fail(message: str, status: int) -> NoReturn:
        console.error(message)
        raise SystemExit(status)

    previous, sys.excepthook = sys.excepthook, report
    try:
        with interruptible():
            yield
    except SagecalError as error:
        fail(str(error), error.exit_status)
    except KeyboardInterrupt:
        fail(STOPPED, 1)
    except MemoryError:
        fail("Out of memory. Give --memory the amount that is really free, and run again.", 1)
    finally:
        sys.excepthook = previous
        console.close()


def describe(option: Option) -> str:
    """Return an option's help, with its default."""
    text = option.help
    if option.repeatable and "epeat" not in text:
        text += " Repeatable."
    if option.default is REQUIRED:
        return f"{text} Required."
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

    return GroupedOption(
        [option.flag, option.name],
        option.group,
        type=click.Path(readable=False) if "FILE" in option.kind.metavar else str,
        shell_complete=complete if option.kind.choices else None,
        metavar=option.kind.metavar,
        help=describe(option),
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
