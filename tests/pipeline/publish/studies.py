"""Rows of `evaluation.parquet` and `evaluation_years.parquet`, made by hand."""

import polars as pl

from roadrisk.schemas.fields.evaluation import EVALUATION, EVALUATION_YEARS

_TYPES = {"text": pl.String, "number": pl.Float64, "integer": pl.Int64, "date": pl.Date}
_FIGURES = {"crash_kind": "all", "observed_before": 100, "observed_after": 56, "expected_without": 80.0}
_FIGURES |= {"cmf": 0.7, "cmf_low": 0.5, "cmf_high": 0.9, "hsm_cmf": 0.66, "hsm_cmf_low": 0.55, "hsm_cmf_high": 0.77}
_FIGURES |= {"naive_cmf": 0.56, "benefit_usd": 1.5e6, "self_check": "passed", "sentence": "Crashes fell by 30 %."}


def pooled(name, **changes):
    own = {"level": "treatment", "name": name, "treatment": name, "projects": 40}
    return _FIGURES | own | {"check_before_cmf": 1.02, "check_untreated_cmf": 0.97} | changes


def project(name, **changes):
    return _FIGURES | {"level": "project", "name": name, "treatment": "Lighting", "projects": 1} | changes


def left_out(name, sentence, **changes):
    own = {"level": "project", "name": name, "crash_kind": "all", "treatment": "Lighting", "sentence": sentence}
    return own | changes


def year(treatment, number, **changes):
    own = {"treatment": treatment, "crash_kind": "all", "year_from_works": number, "projects": 40}
    return own | {"observed_crashes": 40 if number < 0 else 28, "expected_crashes": 40.0} | changes


def evaluation_of(*rows):
    return pl.from_dicts(rows, {field.name: _TYPES[field.kind] for field in EVALUATION.fields})


def years_of(*rows):
    return pl.from_dicts(rows, {field.name: _TYPES[field.kind] for field in EVALUATION_YEARS.fields})
