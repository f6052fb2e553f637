"""However an agency words its crashes, a pattern is forecast at the level at which it happens, or not at all."""

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.score import diagnose
from roadrisk.pipeline.diagnosis.train import train_patterns
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.train import train_screening
from roadrisk.pipeline.simulate import Patterns, simulate
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS, COLLISIONS, CONDITIONS, GROUPS, OTHER
from tests.pipeline.diagnosis.crossings import with_crashes
from tests.pipeline.simulated_towns import read_town, settings_of

pytestmark = pytest.mark.slow

GROUP, YEAR, ROW = pl.col("crash_group"), pl.col("date").dt.year(), pl.int_range(pl.len())
ALONE = ("run_off_road", "animal", *ACTIVE_GROUPS)


def worded(groups, words, where=True):
    return pl.when(GROUP.is_in(groups) & where).then(pl.lit(words)).otherwise(GROUP).alias("crash_group")


SINGLE = worded(ALONE, "Single vehicle")
# What is written in place of the true group, and the groups that can then be told.
CASES = {
    "exact": ([GROUP], GROUPS),
    "a third blank": ([pl.when(ROW % 3 > 0).then(GROUP)], GROUPS),
    "a third blank, with flags": ([pl.when(ROW % 3 > 0).then(GROUP), *ACTIVE_GROUPS], GROUPS),
    "single vehicle": ([SINGLE], COLLISIONS),
    "single vehicle, with flags": ([SINGLE, *ACTIVE_GROUPS], (*COLLISIONS, *ACTIVE_GROUPS)),
    "single vehicle, beside words for who was hit": ([worded(ALONE[:1], "Non-collision")], {*GROUPS} - {ALONE[0]}),
    "single vehicle, but for a few": ([worded(ALONE, "Single", (ROW % 9 > 0) | GROUP.ne("run_off_road"))], COLLISIONS),
    "single vehicle on a new form": ([worded(ALONE, "Single vehicle", YEAR > 2023)], GROUPS),
    "single vehicle in one file of two": ([worded(ALONE, "Single vehicle", ROW % 3 > 0)], GROUPS),
    "single vehicle left blank": ([worded(ALONE, None), *ACTIVE_GROUPS], (*COLLISIONS, *ACTIVE_GROUPS)),
    "single vehicle in strange words on a new form": ([worded(ALONE, "Type 0", YEAR > 2023)], GROUPS),
    "two vehicles not applicable": ([worded(COLLISIONS, "Not applicable")], ALONE),
    "a code that becomes other": ([worded(ALONE[:1], "Other", YEAR > 2023)], GROUPS),
    "two vehicles": ([worded(COLLISIONS, "Motor vehicle in transport")], ALONE),
    "two vehicles on a new form": ([worded(COLLISIONS, "Two vehicles", YEAR > 2023)], GROUPS),
    "pedestrian or cyclist": ([worded(ACTIVE_GROUPS, "Ped/Bike")], {*GROUPS} - {*ACTIVE_GROUPS}),
}
QUICK = ("single vehicle, with flags", "single vehicle on a new form", "two vehicles")


class Study:
    def __init__(self, folder):
        self.folder = folder
        self.truth = simulate(folder, 350, 4, 3, feeds=("roads", "crashes"), geometry=False, patterns=Patterns())
        self.settings = settings_of(folder, '[models]\ninclude = ["nb_spf"]')
        sites, quiet = self.sites([GROUP]), Notices(logs=False)
        self.scores = score_sites(sites, train_screening(sites, self.settings, quiet), self.settings, quiet)

    def sites(self, columns):
        (self.folder / "crashes.csv").unlink(missing_ok=True)
        rows = self.truth.crashes.select("crash_id", "date", "route_id", "measure", "light_condition", *columns)
        rows.filter(ROW % 3 == 0).write_csv(self.folder / "crashes_a.csv")
        rows.filter(ROW % 3 > 0).write_csv(self.folder / "crashes_b.csv")
        return segment_sites(read_town(self.folder)[1], None, self.settings)

    def shares(self, columns, trained_on=None):
        """Each pattern's share of the expected crashes, and the notices."""
        scores, notices = with_crashes(self.scores, self.sites(columns).crashes), Notices(logs=False)
        earlier = with_crashes(scores, self.sites(trained_on).crashes) if trained_on else scores
        part = train_patterns(earlier, self.settings, Notices(logs=False))
        rows = diagnose(scores, part, self.settings, notices).patterns.group_by("pattern")
        return dict(
            rows.agg(pl.col("expected_crashes").sum() / scores.figures["expected_crashes"].sum()).rows()
        ), notices

    def check(self, shares, told):
        """Within three standard errors of the truth, for a share that rests on one year."""
        yearly = dict(self.truth.patterns.group_by("pattern").agg(pl.col("true_crashes").sum()).rows())
        crashes = sum(table["true_crashes"].sum() for table in (self.truth.segments, self.truth.barriers))
        assert set(shares) - {*CONDITIONS} == {*told, OTHER}
        for name in (*told, "dark"):
            assert shares[name] * crashes == pytest.approx(yearly[name], abs=3 * yearly[name] ** 0.5), name


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("drop"))


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES]
)
def test_each_group_is_forecast_near_its_truth_or_not_at_all(study, case):
    columns, told = CASES[case]
    study.check(study.shares(columns)[0], told)


def test_a_bundle_that_learned_from_the_collisions_alone_gives_the_right_totals(study):
    shares, notices = study.shares([SINGLE], trained_on=[worded(ALONE, None, ROW % 40 > 0)])

    study.check(shares, COLLISIONS)
    assert "pattern_not_told_apart" in notices.codes


def test_a_group_that_is_often_named_beside_the_vague_word_is_forecast_as_often_as_it_is_named(study):
    shares, _ = study.shares([worded(["run_off_road"], "Single vehicle", ROW % 5 < 3)])
    named = study.truth.crashes.select(((GROUP == "run_off_road") & (ROW % 5 >= 3)).mean()).item()

    assert shares.pop("run_off_road") == pytest.approx(named, rel=0.1)
    study.check(shares, {*GROUPS} - {"run_off_road"})
