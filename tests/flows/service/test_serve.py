import asyncio
import re
from datetime import UTC, datetime, timedelta
from itertools import product
from zoneinfo import ZoneInfo, available_timezones

import pytest

from roadrisk.flows.service.serve import first_run, prefect_schedule
from roadrisk.schemas.errors import ConfigurationError
from tests import PROJECT


@pytest.mark.parametrize(("cron", "why"), [("0 0 2 * * *", "five fields"), ("0 0 */31 2 1#5", "never comes")])
def test_seconds_and_days_that_never_come_are_refused(cron, why):
    with pytest.raises(ConfigurationError, match=why):
        first_run(cron, "UTC")


def test_a_form_that_prefect_lacks_is_a_wrong_command_line():
    with pytest.raises(ConfigurationError, match="no schedule"):
        prefect_schedule("0 2 LW * *", "UTC")


# By crontab(5). The Mondays of June 2026 are the 1st, 8th, 15th, 22nd and 29th.
@pytest.mark.parametrize(
    ("cron", "days"),
    [("0 2 * * *", [1, 2, 3]), ("0 2 * * 1", [1, 8, 15]), ("0 2 3 * 1", [1, 3, 8]), ("0 2 */2 * 1", [1, 15, 29])],
)
def test_prefect_keeps_the_days_that_cron_would(cron, days):
    from prefect.server.schemas.schedules import CronSchedule

    kept = CronSchedule(cron=cron, timezone="UTC", day_or=prefect_schedule(cron, "UTC").day_or)
    assert [run.day for run in asyncio.run(kept.get_dates(3, datetime(2026, 6, 1, tzinfo=UTC)))] == days


def test_no_example_runs_at_a_time_that_daylight_saving_skips_or_repeats_anywhere():
    pages = [PROJECT / "README.md", *PROJECT.glob("docs/*.md"), *PROJECT.glob("examples/*.*")]
    text = "\n".join(path.read_text() for path in [*pages, *PROJECT.glob("flows/**/*.py")])
    times = set(re.findall(r'(?m)(?:^|")(\d+) (\d+) \* \* \*(?! \*)', text))
    assert times
    for (minute, hour), zone in product(times, map(ZoneInfo, available_timezones())):
        first = datetime(2027, 1, 1, int(hour), int(minute), tzinfo=zone)
        for moment in (first + timedelta(days=day) for day in range(365)):
            assert moment.utcoffset() == moment.replace(fold=1).utcoffset(), (moment, zone)
