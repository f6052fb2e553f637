"""The commands that start no server, called in this process."""

import json
import logging
import subprocess
import sys

import polars as pl
import pytest
from typer.testing import CliRunner

from roadrisk.flows.cli import app
from roadrisk.flows.process.console import LogFormat, configure_logging, log, say, show_table
from roadrisk.pipeline.simulate import simulate
from tests.flows.samples import identifier, store_bundle

HOSTILE = "[bold]:car:[/x]\x1b[2J"


@pytest.fixture(autouse=True)
def _logging_and_environment_as_they_were(monkeypatch):
    monkeypatch.setattr("roadrisk.flows.cli.limit_threads", lambda: None)
    monkeypatch.setenv("ROADRISK_LOG_FORMAT", "auto")
    yield
    logging.captureWarnings(False)
    for logger in (log, logging.getLogger("py.warnings")):
        logger.handlers, logger.propagate = [], True


@pytest.fixture
def drop(tmp_path):
    simulate(tmp_path / "drop", miles=20, years=2, feeds=("roads", "crashes"))
    return tmp_path / "drop"


def roadrisk(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert "Traceback" not in result.output
    return result.exit_code, result.output


def test_help_loads_no_heavy_library():
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import roadrisk.__main__"
    words = set(subprocess.check_output([sys.executable, "-c", code, "--help"], text=True).split())
    assert {"demo", "init", "validate", "train", "score", "run", "serve", "simulate", "typer"} <= words
    assert not words & {"numpy", "polars", "pandas", "pyarrow", "duckdb", "prefect", "pydantic", "torch", "scipy"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("validate absent", "no folder absent"),
        ("validate . --as-of 31/12/2024", "2024-12-31"),
        ("validate . --config absent.toml", "absent.toml"),
        ("score . --models m", "--out"),
        ("score . --models m --out o --hours -1", "--hours"),
        ("run . --models m --out .", "the drop itself"),
        ("serve . --models m --out o", "--cron"),
        ("serve . --models m --out o --cron nightly", "no schedule"),
        ("simulate d --miles 0", "miles = 0"),
    ],
)
def test_a_wrong_command_line_is_status_2_and_writes_nothing(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    status, output = roadrisk(*arguments.split())
    assert status == 2 and words in output
    assert not list(tmp_path.iterdir())


def test_init_overwrites_only_when_told_to(drop):
    path = drop / "roadrisk.toml"
    path.write_text("# mine\n")
    status, output = roadrisk("init", drop)
    assert (status, path.read_text()) == (2, "# mine\n") and "--force" in output
    assert roadrisk("init", drop, "--force")[0] == 0
    assert "crashes" in path.read_text()


def test_validate_groups_the_problems_and_leaves_the_drop_alone(drop, tmp_path):
    (drop / "crashes_more.csv").write_text(
        "route_id,measure,date\n[/red],1,2025-01-01\n[/red],2,2025-01-02\nA,1,soon\n"
    )
    before = sorted(drop.rglob("*"))
    status, output = roadrisk("validate", drop, "--out", tmp_path / "checks")
    assert status == 0 and "can be used" in output
    assert all(words in output for words in ("[/red]", "soon", "crashes_more.csv", "Off network"))
    assert sorted(drop.rglob("*")) == before
    assert (tmp_path / "checks/validation/index.html").is_file()


def test_bundles_and_rollback(tmp_path):
    store_bundle(tmp_path, 1)
    store = store_bundle(tmp_path, 2)
    (store.path_of(identifier(2)) / "ranking/prior.onnx").unlink()
    status, output = roadrisk("bundles", "--models", tmp_path)
    assert status == 4 and f"{identifier(2)}  unusable" in output
    assert roadrisk("rollback", "--models", tmp_path)[0] == 0
    status, output = roadrisk("bundles", "--models", tmp_path)
    assert status == 0 and f"{identifier(1)}  current" in output


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_user_s_text_is_neither_markup_nor_a_control_sequence(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    configure_logging(LogFormat.AUTO)
    log.warning("%s", HOSTILE)
    say(HOSTILE)
    show_table(["Route"], [[HOSTILE]])
    assert "".join(capsys.readouterr()).count("[bold]:car:[/x]\\x1b[2J") == 3


def test_a_json_log_has_the_cause_the_remedy_and_the_status(tmp_path):
    _, output = roadrisk("rollback", "--models", tmp_path, "--log-format", "json")
    line = json.loads(output)
    assert (line["level"], line["exit_status"]) == ("error", 4)
    assert "no bundle" in line["message"] and "roadrisk train" in line["remedy"]


def test_validate_shows_what_was_understood_in_words_and_as_json(drop):
    crashes = pl.read_csv(drop / "crashes.csv", infer_schema=False)
    crashes.with_columns(Officer=pl.lit("Lee")).write_csv(drop / "crashes.csv")
    severities = [int((crashes["severity"] == name).sum()) for name in "KABCO"]
    hours = [int(crashes["time"].str.starts_with(f"{hour:02}:").sum()) for hour in range(24)]
    screen = roadrisk("validate", drop)[1].partition("What was understood")[2].splitlines()
    assert ["All", *map(str, severities), str(crashes.height)] in [line.split() for line in screen]
    assert ["%", *(f"{100 * count / crashes.height:.0f}" for count in hours)] in [line.split() for line in screen]
    assert any(line.startswith("Unused columns") and "crashes: Officer" in line for line in screen)
    lines = map(json.loads, roadrisk("validate", drop, "--log-format", "json")[1].splitlines())
    (understood,) = (line["understood"] for line in lines if "understood" in line)
    assert understood["crashes_by_hour"] == hours
    assert understood["length"] == pytest.approx(20, abs=1)
