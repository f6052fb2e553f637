"""The columns of `outlook.parquet`."""

from roadrisk.schemas.fields.field import Field, Table

RISK_CLASSES = ("low", "moderate", "high", "extreme")

OUTLOOK = Table(
    "outlook",
    "One row per site and hour.",
    (
        Field("site_id", "text", "The segment or intersection, as in their own tables.", required=True),
        Field("hour_utc", "timestamp", "Start of the hour, in UTC.", required=True),
        Field("hour_local", "timestamp", "The same moment on the local clock, without a zone.", required=True),
        Field("expected_crashes", "number", "Crashes expected in this hour.", "crashes", True, 0),
        Field(
            "relative_risk",
            "number",
            "Expected crashes over those of the year's average hour: of the average mile for a segment, per mile, and "
            "of the average intersection for an intersection.",
            required=True,
            low=0,
        ),
        Field(
            "conditions_ratio",
            "number",
            "What weather, sun and speeds multiply the expectation by, against what is usual for the site and time.",
            required=True,
            low=0,
        ),
        Field(
            "likelihood",
            "number",
            "The case-control model's score. It speaks only of conditions; 0.2 is neutral.",
            required=True,
            low=0,
            high=1,
        ),
        Field(
            "p_injury",
            "number",
            "The chance that a crash, if one happens, hurts or kills someone. Null where injuries are not known.",
            low=0,
            high=1,
        ),
        Field(
            "p_driver_injury",
            "number",
            "The chance that a driver in such a crash is hurt or killed. Present only with a vehicles feed.",
            low=0,
            high=1,
        ),
        Field(
            "risk_class",
            "category",
            "R / (R + 4) cut at 0.3, 0.6 and 0.75, R being the relative risk.",
            required=True,
            choices=RISK_CLASSES,
        ),
        Field(
            "sun_glare",
            "boolean",
            "Whether either direction of travel, at an intersection on the major road, faces glare at the middle of "
            "the hour. Null without a bearing.",
        ),
        Field(
            "weather_missing",
            "boolean",
            "Whether no station in reach gave precipitation or its chance, so that typical conditions stand in.",
            required=True,
        ),
        Field("speeds_used", "boolean", "Whether probe speeds from just before the hour were used.", required=True),
    ),
)
