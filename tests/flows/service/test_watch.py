"""The watcher's rules, on a clock that the test moves. tests/end_to_end starts the real service."""

from datetime import date

import pytest

from roadrisk.flows.job import Job
from roadrisk.flows.service.watch import Watcher
from roadrisk.flows.stamps import drop_stamp
from roadrisk.pipeline.publish.history import Attempt, append_attempt
from roadrisk.schemas.settings import Settings
from tests.flows.samples import NOW


class Service:
    def __init__(self, drop):
        self.job = Job(command="run", drop=drop, models=drop / "models", out=drop / "out")
        self.job.out.mkdir()
        self.now, self.runs, self.exit_status = 0, 0, 0
        self.restart()

    def restart(self):
        self.watcher = Watcher(self.job, self.run)

    def run(self):
        self.runs += 1
        facts = {"exit_status": self.exit_status, "drop_stamp": drop_stamp(self.job, Settings())}
        append_attempt(self.job.out, Attempt(run_id="", command="run", started_utc=NOW, **facts))

    def runs_after(self, seconds):
        for _ in range(0, seconds, 10):
            self.watcher.look(lambda: self.now)
            self.now += 10
        return self.runs

    def grow(self, name):
        with (self.job.drop / name).open("a") as file:
            file.write("more\n")


@pytest.fixture
def service(tmp_path):
    return Service(tmp_path)


def test_an_empty_drop_starts_nothing(service):
    assert service.runs_after(300) == 0


def test_one_run_per_drop_even_across_a_restart(service):
    service.grow("crashes.csv")
    assert service.runs_after(110) == 0
    assert service.runs_after(1500) == 1
    service.restart()
    service.grow("minutes.docx")
    assert service.runs_after(300) == 1
    service.grow("crashes.csv")
    assert service.runs_after(300) == 2


def test_a_look_back_neither_replaces_a_drops_run_nor_repeats_it(service):
    def look_back():
        stamp = drop_stamp(service.job.model_copy(update={"as_of": date(2023, 12, 31)}), Settings())
        attempt = Attempt(run_id="", command="run", started_utc=NOW, exit_status=0, drop_stamp=stamp)
        append_attempt(service.job.out, attempt)

    service.grow("crashes.csv")
    look_back()
    assert service.runs_after(300) == 1
    look_back()
    assert service.runs_after(1500) == 1


def test_an_upload_under_another_name_holds_the_run_back(service):
    service.grow("roads.csv")
    for _ in range(5):
        service.grow(".crashes.csv.x8Kq")
        assert service.runs_after(100) == 0
    (service.job.drop / ".crashes.csv.x8Kq").rename(service.job.drop / "crashes.csv")
    assert service.runs_after(300) == 1


def test_a_changed_configuration_is_a_new_drop(service):
    service.grow("crashes.csv")
    assert service.runs_after(300) == 1
    (service.job.drop / "roadrisk.toml").write_text("[network]\nmeasure_unit = 'km'\n")
    assert service.runs_after(300) == 2


@pytest.mark.parametrize(("status", "runs"), [(3, 1), (4, 1), (5, 2), (6, 2), (143, 2), (None, 2)])
def test_only_a_failure_that_may_pass_is_repeated(service, status, runs):
    service.exit_status = status
    service.grow("crashes.csv")
    assert service.runs_after(900) == 1
    assert service.runs_after(300) == runs
