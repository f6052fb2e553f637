"""`evaluation.parquet`."""

from roadrisk.schemas.fields.field import Field, Table

EVALUATION = Table(
    "evaluation",
    "One row for each treatment, pooled, or each project, and kind of crash. One left out has no figures.",
    (
        Field("level", "text", "project, or treatment for all its projects together."),
        Field("name", "text", "The project's id, or the treatment."),
        Field("crash_kind", "text", "all, ka or a pattern."),
        Field("treatment", "text", "What was built, in the agency's words."),
        Field("projects", "integer", "How many projects the row stands for."),
        Field("site_kind", "text", "`stretch` for segments, or `intersection`; null where they cover both."),
        Field("length_mi", "number", "The length of road that they cover.", "mi"),
        Field("start_date", "date", "When the first works began."),
        Field("end_date", "date", "When the last ended."),
        Field("years_after", "number", "The time since then that counts; a weighted mean where pooled.", "years"),
        Field("observed_before", "integer", "Crashes in up to five calendar years before the works.", "crashes"),
        Field("observed_after", "integer", "Crashes after them.", "crashes"),
        Field("expected_without", "number", "Crashes to expect in that time, had nothing been built.", "crashes"),
        Field("cmf", "number", "The crash modification factor: under 1 is fewer crashes."),
        Field("cmf_low", "number", "The lower end of its 95 % interval."),
        Field("cmf_high", "number", "The upper end."),
        Field("cmf_se", "number", "Its standard error."),
        Field("naive_cmf", "number", "After over before, a year. It is fooled by regression to the mean."),
        Field("benefit_usd", "number", "The cost of the crashes saved so far, as uncertain as the CMF.", "USD"),
        Field("cost_usd", "number", "What the works cost, where the feed says.", "USD"),
        Field("sentence", "text", "The result in plain words, or why there is none."),
    ),
)
