"""`evaluation.parquet` and `evaluation_years.parquet`."""

from roadrisk.schemas.fields.field import Field, Table

_TITLE = Field("title", "text", "The treatment's title: the feed's, or the catalogue's, or else its own words.")
_KIND = Field("crash_kind", "text", "all, ka or a pattern.")

EVALUATION = Table(
    "evaluation",
    "One row for each treatment, pooled, or each project and its treatment, and kind of crash. One left out has no "
    "figures.",
    (
        Field("level", "text", "project, or treatment for all its projects together."),
        Field("name", "text", "The project's id, or the treatment."),
        _KIND,
        Field("treatment", "text", "What was built, in the agency's words. A package joins its treatments with +."),
        _TITLE,
        Field("place", "text", "Where a project lies: the feed's words, or else its sites' names."),
        Field("site_id", "text", "The site that stands for a project on the map: its busiest."),
        Field("projects", "integer", "How many projects the row stands for."),
        Field("site_kind", "text", "`stretch` for segments, or `intersection`; null where they cover both."),
        Field("length_mi", "number", "The length of road that they cover.", "mi"),
        Field("start_date", "date", "When the first works began."),
        Field("end_date", "date", "When the last ended."),
        Field("years_after", "number", "The time since then that counts; a weighted mean where pooled.", "years"),
        Field("observed_before", "integer", "Crashes in up to five calendar years before the works.", "crashes"),
        Field("observed_after", "integer", "Crashes after them.", "crashes"),
        Field("expected_without", "number", "Crashes to expect in that time, had this not been built.", "crashes"),
        Field("cmf", "number", "The crash modification factor: under 1 is fewer crashes."),
        Field("cmf_low", "number", "The lower end of its 95 % interval."),
        Field("cmf_high", "number", "The upper end. The interval of a study that fails its checks holds 1."),
        Field("cmf_se", "number", "Its standard error."),
        Field(
            "chosen_for", "text", "What the records show the sites were chosen for: bad_years, lasting_risk or unclear."
        ),
        Field("cmf_if_bad_years", "number", "The CMF if the sites were chosen for their bad years alone."),
        Field("cmf_if_lasting_risk", "number", "The CMF if they were chosen for a lasting risk alone."),
        Field(
            "hsm_cmf", "number", "The CMF by the HSM's empirical Bayes study. It makes no allowance for other works."
        ),
        Field("hsm_cmf_low", "number", "The lower end of its 95 % interval."),
        Field("hsm_cmf_high", "number", "The upper end."),
        Field("naive_cmf", "number", "After over before, a year. It is fooled by regression to the mean."),
        Field("self_check", "text", "Of the pooled study: passed, failed, or not_possible. A project has its study's."),
        Field("check_before_cmf", "number", "The same method on the last years before the works. It should be 1."),
        Field("check_untreated_cmf", "number", "The same method on similar untreated sites. It should be 1."),
        Field("benefit_usd", "number", "The cost of the crashes saved so far, as uncertain as the CMF.", "USD"),
        Field("cost_usd", "number", "What the works cost, where the feed says.", "USD"),
        Field("sentence", "text", "The result in plain words, or why there is none."),
    ),
)

EVALUATION_YEARS = Table(
    "evaluation_years",
    "One row for each treatment, kind of crash, and calendar year counted from the works.",
    (
        Field("treatment", "text", "As in `evaluation.parquet`."),
        _TITLE,
        _KIND,
        Field("year_from_works", "integer", "-1 is the year before the start, and 0 the rest of the year of the end."),
        Field("projects", "integer", "How many projects have crash records in that year."),
        Field("observed_crashes", "integer", "The crashes at them.", "crashes"),
        Field("expected_crashes", "number", "The crashes to expect there without the treatment.", "crashes"),
    ),
)
