"""The harness notices what it says it does, in each browser."""

import pytest

from tests.pipeline.publish.browsers import PHONE, opened

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("script", ["missing()", "alert('missing')", "Promise.reject(Error('missing'))"])
def test_an_error_or_a_dialog_fails_the_test(each_browser, tmp_path, script):
    (tmp_path / "report.html").write_text(f'<!doctype html><body data-ready><button onclick="{script}">Go</button>')
    with pytest.raises(AssertionError, match="missing"), opened(each_browser, tmp_path) as page:
        page.click("button")


def test_the_report_opens_at_the_size_of_a_phone_and_back_works(each_browser, town_run):
    with opened(each_browser, town_run, "#site=x1", **PHONE) as page:
        assert page.evaluate("[innerWidth, innerHeight]") == [390, 844]
        assert page.evaluate("matchMedia('(prefers-reduced-motion)').matches")
        page.click("text=Site sheet to print")
        page.locator("#sites").wait_for(state="hidden")
        page.go_back()
        page.locator("#sites").wait_for()
