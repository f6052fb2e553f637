"""The command line. Each command imports what it needs only when it runs, so that `--help` is quick."""

import functools
import gc
import os
import threading
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from roadrisk.flows.process.console import LOG_FORMAT_VARIABLE, LogFormat, configure_logging, say, working_on
from roadrisk.flows.process.supervisor import limit_threads, supervise

DEFAULT_HOURS = 24
_EXIT_SECONDS = 10

app = typer.Typer(
    help="Ranks road sites by expected deaths and serious injuries, says what is wrong there and what to build, "
    "and measures whether it worked.",
    epilog="Exit status: 0 done, 1 a bug of ours, 2 wrong command or configuration, 3 drop refused, 4 bundle missing, "
    "damaged or unfit, 5 folder busy, 6 disk, permissions or server, 130 or 143 interrupted.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is no date. Write it as 2024-12-31.") from None


# Typer's own check would report a missing permission as a wrong command line.
def _path_option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, readable=False)


Drop = Annotated[Path, typer.Argument(metavar="DROP", help="The folder of exported files.", readable=False)]
Models = Annotated[Path, _path_option("DIR", "The folder that keeps the bundles.")]
Out = Annotated[Path, _path_option("DIR", "The folder that keeps the runs.")]
Config = Annotated[Path | None, _path_option("FILE", "The configuration. Default: DROP/roadrisk.toml, if it exists.")]
AsOf = Annotated[
    date | None,
    typer.Option(
        parser=_day,
        metavar="DATE",
        help="The last day that training and ranking may see. Default: the end of the crash feed's coverage.",
    ),
]
Hours = Annotated[int, typer.Option(min=0, max=87_840, metavar="N", help="The outlook's length; 0 for none.")]
OutlookFrom = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="The outlook's first hour. Default: midnight after --as-of, or else this hour."),
]
Dask = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the sharded steps on this Dask scheduler.")]
Budget = Annotated[
    str | None,
    typer.Option(metavar="USD", help="Choose the best programme for this much, such as 5000000 or 5M."),
]
Logs = Annotated[
    LogFormat, typer.Option(envvar=LOG_FORMAT_VARIABLE, help="auto is progress on a terminal, else plain lines.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        typer.echo(f"roadrisk {metadata.version('roadrisk')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Registers a command, which runs under the supervisor and speaks as its `log_format` says."""

    @functools.wraps(function)
    def supervised(**options: Any) -> None:
        limit_threads()
        configure_logging(options["log_format"])
        raise typer.Exit(supervise(lambda: function(**options)))

    return app.command()(supervised)


def _dollars(budget: str | None) -> float | None:
    from roadrisk.schemas.settings.programme import parse_budget

    return None if budget is None else parse_budget(budget)


def _perform(**facts: Any) -> None:
    from roadrisk.flows.attempt import perform
    from roadrisk.flows.job import Job, show_outcome

    show_outcome(perform(Job(**facts)))


@_command
def demo(out: Out = Path("roadrisk-demo"), log_format: Logs = LogFormat.AUTO) -> None:
    """Score simulated highways and a simulated town, and print the top sites."""
    from roadrisk.flows.cli.demo import show_demo

    show_demo(out, DEFAULT_HOURS)


@_command
def init(
    drop: Drop,
    config: Annotated[Path | None, _path_option("FILE", "Where to write it. Default: DROP/roadrisk.toml.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a configuration that is already there.")] = False,
    log_format: Logs = LogFormat.AUTO,
) -> None:
    """Look at the files and write a commented roadrisk.toml."""
    from roadrisk.flows.cli.commands import write_configuration

    write_configuration(drop, config, force)


@_command
def validate(
    drop: Drop,
    config: Config = None,
    as_of: AsOf = None,
    out: Annotated[
        Path | None, _path_option("DIR", "Also write crashes_read, rejected.csv and the checks here.")
    ] = None,
    log_format: Logs = LogFormat.AUTO,
) -> None:
    """Read and check the feeds. Needs no bundle."""
    gc.set_threshold(50_000)  # Most of the time goes on imports, whose objects the collector would walk in vain.
    from roadrisk.flows.cli.commands import validate_drop

    validate_drop(drop, config, as_of, out)


@_command
def train(
    drop: Drop, models: Models, config: Config = None, as_of: AsOf = None, log_format: Logs = LogFormat.AUTO
) -> None:
    """Fit, compare and export the models as a new bundle."""
    _perform(command="train", drop=drop, models=models, config=config, as_of=as_of)


def _add_scoring_command(name: str, summary: str) -> None:
    def command(
        drop: Drop,
        models: Models,
        out: Out,
        config: Config = None,
        as_of: AsOf = None,
        hours: Hours = DEFAULT_HOURS,
        outlook_from: OutlookFrom = None,
        dask: Dask = None,
        budget: Budget = None,
        log_format: Logs = LogFormat.AUTO,
    ) -> None:
        options = {"config": config, "as_of": as_of, "hours": hours, "outlook_from": outlook_from, "dask": dask}
        _perform(command=name, drop=drop, models=models, out=out, budget_usd=_dollars(budget), **options)

    command.__name__, command.__doc__ = name, summary
    _command(command)


_add_scoring_command("score", "Rank the sites with the current bundle. Fits nothing.")
_add_scoring_command("run", "Train if there is no bundle or it is stale, then score.")


@_command
def serve(
    drop: Drop,
    models: Models,
    out: Out,
    cron: Annotated[
        str | None, typer.Option(metavar="EXPR", help='A schedule in the network\'s time zone, such as "30 4 * * *".')
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Run once for each new drop, when it is complete.")] = False,
    name: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The deployment's name in Prefect. Default: the network's.")
    ] = None,
    config: Config = None,
    as_of: AsOf = None,
    hours: Hours = DEFAULT_HOURS,
    outlook_from: OutlookFrom = None,
    dask: Dask = None,
    budget: Budget = None,
    log_format: Logs = LogFormat.AUTO,
) -> None:
    """Repeat `run` on a schedule, or on each new drop."""
    from roadrisk.flows.job import Job
    from roadrisk.flows.service.serve import serve_job

    os.environ[LOG_FORMAT_VARIABLE] = log_format
    options = {"config": config, "as_of": as_of, "hours": hours, "outlook_from": outlook_from, "dask": dask}
    job = Job(command="run", drop=drop, models=models, out=out, budget_usd=_dollars(budget), **options)
    serve_job(job, cron, watch, name)


def _date_option(help: str) -> Any:
    return typer.Option(parser=_day, metavar="DATE", help=help)


@_command
def study(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder, such as OUT/latest.", readable=False)],
    out: Annotated[Path, _path_option("DIR", "The folder for study.html and its files.")],
    place: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help='Words such as "Oak St from 4th Ave to 9th Ave", a site\'s id, or WKT.'),
    ] = None,
    places: Annotated[
        Path | None, _path_option("FILE", "Places, lines or areas, laid out as the projects feed.")
    ] = None,
    since: Annotated[date | None, _date_option("The first day. Default: that of the run's history.")] = None,
    until: Annotated[
        date | None, _date_option("The last day. Default: the history's, or with --since the files'.")
    ] = None,
    treatment: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="What would be built. Repeat it for several in one project.")
    ] = None,
    cost: Annotated[str | None, typer.Option(metavar="USD", help="The project's cost, such as 1.2M.")] = None,
    alternative: Annotated[
        list[str] | None, typer.Option(metavar="IDS=USD", help="Another project to compare, such as road_diet+lpi=2M.")
    ] = None,
    config: Annotated[
        Path | None, _path_option("FILE", "Settings to use in place of the run's, such as [funder].")
    ] = None,
    log_format: Logs = LogFormat.AUTO,
) -> None:
    """Study any place and dates from a published run, and appraise a project there."""
    gc.set_threshold(50_000)  # Most of the time goes on imports, whose objects the collector would walk in vain.
    from roadrisk.flows.cli.study import study_places

    study_places(run, out, place, places, since, until, treatment or [], cost, alternative or [], config)


@_command
def simulate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.", readable=False)],
    miles: Annotated[float, typer.Option(metavar="N", help="The network's length.")] = 300,
    years: Annotated[int, typer.Option(metavar="N", help="The years of history.")] = 5,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same files.")] = 0,
    log_format: Logs = LogFormat.AUTO,
) -> None:
    """Write a drop of simulated highways, from a known truth."""
    from roadrisk.pipeline import simulate as simulator

    with working_on("Simulate a drop"):
        simulator.simulate(folder, miles, years, seed)
    say(f"A simulated drop of {miles:,g} miles is in {folder}, and what caused its crashes in {folder / 'truth'}.")


@_command
def bundles(models: Models, log_format: Logs = LogFormat.AUTO) -> None:
    """List the bundles, and check each against its hashes."""
    from roadrisk.flows.cli.commands import list_bundles

    list_bundles(models)


@_command
def rollback(
    models: Models,
    to: Annotated[str | None, typer.Option(metavar="ID", help="Any bundle that `roadrisk bundles` lists.")] = None,
    log_format: Logs = LogFormat.AUTO,
) -> None:
    """Go back to the bundle that was current before."""
    from roadrisk.flows.cli.commands import roll_back

    roll_back(models, to)


def main() -> None:
    try:
        app(prog_name="roadrisk")
    except SystemExit as ending:
        # Prefect's exit hooks wait without end for a server that has gone away.
        deadline = threading.Timer(_EXIT_SECONDS, os._exit, [ending.code or 0])
        deadline.daemon = True
        deadline.start()
        gc.freeze()  # Spares the last collection, which walks every imported library.
        raise
