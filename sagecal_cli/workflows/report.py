"""Make the HTML report of a calibration."""

import os
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError, SagecalError, import_extra
from sagecal_cli.core.events import Listener, ignore, info, warning
from sagecal_cli.diagnostics.run import Json, Run, read_run
from sagecal_cli.diagnostics.verdict import Verdict
from sagecal_cli.io import output_files
from sagecal_cli.io.output_files import atomic_path
from sagecal_cli.options.report import ReportSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import read_settings
from sagecal_cli.pipeline.resources import allowed_threads, using_threads
from sagecal_cli.pipeline.safeguards import check_outputs
from sagecal_cli.report.contents import Contents, gather
from sagecal_cli.sky.model import Sky

REPORT_MODULES = ("matplotlib", "ducc0", "jinja2")


def report(
    summary: str | os.PathLike[str], *, listener: Listener = ignore, **options: Any
) -> Verdict:
    """Write the report of an earlier calibration, from its summary, and return the verdict.

    ``options`` are the flags of ``sagecal-cli report``. Whatever has gone of the files that the
    summary names is left out, with a note on the page and a warning to ``listener``.
    """
    settings, path = read_settings("report", ReportSettings, options, listener), Path(summary)
    require_plots("A report")
    run = read_run(path)
    output = settings.output or path.with_suffix(".html")
    named = [run.summary["settings"].get(key) for key in ("sky", "clusters")]
    named += [band["solutions"] for step in run.steps for band in step.bands]
    inputs = [path, options.get("config"), *(run.locate(name) for name in named if name)]
    outputs = [
        ("--output", output, output_files.PAGE),
        ("--plots", settings.plots, output_files.FOLDER),
    ]
    check_outputs(outputs, inputs)
    if settings.plots:
        _make_folder(settings.plots)
    with using_threads(allowed_threads(ResourceSettings()), listener):
        contents = gather(run)
    for note in contents.notes:
        listener(warning("report-incomplete", note))
    _write(contents, output, settings.plots, listener)
    return contents.verdict


def require_plots(purpose: str) -> None:
    """Raise InputError unless all that a report needs is installed."""
    for module in REPORT_MODULES:
        import_extra(module, "plots", purpose)


def report_finished_job(summary: Json, sky: Sky, output: Path, listener: Listener) -> None:
    """Write the report of a job that has just finished. If that fails, the job still stands."""
    try:
        with using_threads(summary["threads"], listener):
            contents = gather(Run(summary), sky)
        _write(contents, output, None, listener)
    except Exception as error:
        reason = error if isinstance(error, SagecalError) else f"{type(error).__name__}: {error}"
        saved = summary["settings"]["summary"]
        remedy = f"\nTo try again: sagecal-cli report {saved}" if saved else ""
        text = f"The calibration is complete, but its report was not written. {reason}{remedy}"
        listener(warning("report-failed", text, file=str(output)))


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: this folder could not be made ({error.strerror}).\n"
            "Give --plots another name."
        ) from error


def _write(contents: Contents, output: Path, folder: Path | None, listener: Listener) -> None:
    from sagecal_cli.report import page

    plots = page.draw_plots(contents)
    drawn = [*plots.items(), *page.draw_gain_plots(contents)] if folder else []
    files = {Path(folder or "", f"{name}.png"): png for name, png in drawn}
    check_outputs([("--plots", path, output_files.PNG) for path in files], [output])
    with atomic_path(output) as temporary:
        # A file's name may hold bytes that are not text.
        temporary.write_text(page.render_page(contents, plots), "utf-8", "replace")
    listener(info("report-written", f"Wrote the report {output}", file=str(output)))
    if folder:
        for path, png in files.items():
            with atomic_path(path) as temporary:
                temporary.write_bytes(png)
        listener(info("plots-written", f"Saved the plots in {folder}", folder=str(folder)))
