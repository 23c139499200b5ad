"""``sagecal-cli compile``."""

import shlex
from pathlib import Path

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.core.events import table
from sagecal_cli.kernels import processor

_EXAMPLES = """
    sagecal-cli compile
    sagecal-cli compile /project/kernels --processor avx2 --processor avx512
"""


@command("compile", examples=_EXAMPLES)
@click.argument("folder", type=click.Path(path_type=Path, readable=False), required=False)
@click.option(
    "--processor",
    "types",
    type=click.Choice([*processor.PROCESSORS, "all"]),
    multiple=True,
    metavar="TYPE",
    help=f"Compile for this type of processor: {', '.join(processor.PROCESSORS)} or all. "
    "This machine need not have it. Repeatable. Default: this machine's type.",
)
def compile(console: Console, folder: Path | None, types: tuple[str, ...]) -> None:
    """Compile the numerical kernels ahead of time, so that no job has to.

    Jobs use FOLDER if the variable SAGECAL_CACHE names it. Without FOLDER, the kernels go where a
    job would keep them.
    """
    from sagecal_cli.kernels import cache, filling
    from sagecal_cli.workflows.compile import cache_folder, fill_cache

    chosen = list(processor.PROCESSORS) if "all" in types else types or [processor.PROCESSOR]
    target = cache_folder(folder)
    rows = [
        [
            f"{name} (this machine)" if name == processor.PROCESSOR else name,
            counts[filling.COMPILED],
            counts[filling.FOUND],
        ]
        for name, counts in fill_cache(target, chosen, console).items()
    ]
    ending = (
        f"For jobs to use them: export {cache.FOLDER_VARIABLE}={shlex.quote(str(target))}"
        if folder
        else f"They are in {target}, where jobs will find them."
    )
    console.closing(f"{table([['Processor', 'Compiled', 'Already compiled'], *rows])}\n\n{ending}")
