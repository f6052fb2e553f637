"""The few groups of a METAR report that we use. The code is set out in Federal Meteorological Handbook No. 1."""

import polars as pl

from roadrisk.pipeline.feeds.weather.sheet import to_our_unit

_HEADER = r"\b([A-Z][A-Z0-9]{3}) (\d\d)(\d\d)(\d\d)Z\b"
_AMOUNT = r" RMK.* P(\d{4})\b"
_FALLING = r" [-+]?(?:TS|SH|FZ)?(?:RA|SN|DZ|PL|UP|SG|GR|GS){1,3}\b"
_WIDEST_OFFSET_MINUTES = 14 * 60


def airport_code(report: pl.Expr) -> pl.Expr:
    return report.str.extract(_HEADER, 1)


def utc_offset_minutes(report: pl.Expr, clock: pl.Expr) -> pl.Expr:
    """How far `clock` is ahead of UTC, from the day and time that the report itself gives in UTC."""
    day = report.str.extract(_HEADER, 2).cast(pl.Int32)
    minutes = report.str.extract(_HEADER, 3).cast(pl.Int32) * 60 + report.str.extract(_HEADER, 4).cast(pl.Int32)
    days_ahead = pl.coalesce(
        pl.when((clock + pl.duration(days=shift)).dt.day() == day).then(-shift) for shift in (-1, 0, 1)
    )
    offset = days_ahead * 1440 + clock.dt.hour().cast(pl.Int32) * 60 + clock.dt.minute() - minutes
    return pl.when((offset % 15 == 0) & (offset.abs() <= _WIDEST_OFFSET_MINUTES)).then(offset)


def gauge_is_off(report: pl.Expr) -> pl.Expr:
    return report.str.contains(r" PNO\b").fill_null(False)


def has_gauge(report: pl.Expr) -> pl.Expr:
    """Only automatic US stations send an amount, which they leave out in a dry hour."""
    return report.str.contains(r" AO[12]A?\b").fill_null(False) & ~gauge_is_off(report)


def fell_unmeasured(report: pl.Expr) -> pl.Expr:
    """Rain or snow was falling, and the report has no amount, not even a trace."""
    return (_body(report).str.contains(_FALLING) & ~report.str.contains(_AMOUNT)).fill_null(False)


def decode(report: pl.Expr) -> dict[str, pl.Expr]:
    """The report's values under our names and in our units."""
    body = _body(report)
    return {
        "precipitation_in": _precipitation_in(report),
        "visibility_mi": _visibility_mi(body),
        "temperature_f": to_our_unit(_temperature_c(report, body), "temperature_f", "C"),
        "wind_speed_mph": pl.coalesce(
            to_our_unit(_group(body, rf" (?:\d{{3}}|VRB)(\d{{2,3}})(?:G\d+)?{code} "), "wind_speed_mph", unit)
            for code, unit in (("KT", "knots"), ("MPS", "m/s"))
        ),
    }


def _body(report: pl.Expr) -> pl.Expr:
    """What was observed, without the remarks and the trend."""
    return report.str.replace(r" (RMK|TEMPO|BECMG) .*", "") + " "


def _group(text: pl.Expr, pattern: str, index: int = 1) -> pl.Expr:
    return text.str.extract(pattern, index).cast(pl.Float64)


def _precipitation_in(report: pl.Expr) -> pl.Expr:
    return pl.coalesce(_group(report, _AMOUNT) / 100, pl.when(has_gauge(report) & ~fell_unmeasured(report)).then(0.0))


def _visibility_mi(body: pl.Expr) -> pl.Expr:
    fraction = r" (?:(\d) )?M?(\d+)/(\d+)SM "
    metres = _group(body, r"(?:KT|MPS)(?: \d{3}V\d{3})? (\d{4})(?:NDV)? ")
    return pl.coalesce(
        _group(body, fraction, 1).fill_null(0) + _group(body, fraction, 2) / _group(body, fraction, 3),
        _group(body, r" P?(\d+)SM "),
        to_our_unit(pl.when(body.str.contains(" CAVOK ")).then(10_000.0).otherwise(metres), "visibility_mi", "m"),
    )


def _temperature_c(report: pl.Expr, body: pl.Expr) -> pl.Expr:
    tenths = r" RMK.* T([01])(\d{3})(?:[01]\d{3})?\b"
    return pl.coalesce(
        (1 - 2 * _group(report, tenths, 1)) * _group(report, tenths, 2) / 10,
        body.str.extract(r" (M?\d\d)/(?:M?\d\d)? ").str.replace("M", "-").cast(pl.Float64),
    )
