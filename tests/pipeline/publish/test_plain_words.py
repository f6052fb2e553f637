"""No raw id is shown in the report."""

from types import SimpleNamespace

from roadrisk.pipeline.core.exhibits import TableExhibit
from roadrisk.pipeline.publish.report_parts.diagnostics import with_plain_terms
from roadrisk.pipeline.publish.report_parts.wording import prose
from tests.pipeline.publish.visible import raw_ids


def test_the_scan_sees_an_id_but_not_code_or_a_file():
    page = '<p class="a_b">left_turn_lane, <code>force_in</code>, crashes_read.csv</p><script>c_d</script>'
    assert raw_ids(page) == {"left_turn_lane"}


def test_a_whole_report_shows_no_raw_id(town_run):
    assert raw_ids((town_run / "report.html").read_text(encoding="utf-8")) == {"gone_1_2"}  # a site's id


def test_a_models_terms_are_shown_in_words_and_its_name_in_the_settings_is_kept():
    shown = {
        "ln_aadt": "ln AADT",
        "ln(1+lanes_major)": "ln(1+lanes on the major road)",
        "functional_class_minor=primary_link": "functional class on the minor road: primary link",
        "Leaf 1: kerb_height_in <= 6": "Leaf 1: kerb height (in) <= 6",
        "nb_spf": "nb_spf",
        "Map `speed_limit_mph`.": "Map `speed_limit_mph`.",
    }
    network = SimpleNamespace(numeric_attributes=("kerb_height_in",), category_attributes=(), intersections=None)
    (table,) = with_plain_terms([TableExhibit(title="", columns=["Term"], rows=[[each] for each in shown])], network)
    assert [term for (term,) in table.rows] == list(shown.values())


def test_a_settings_name_is_set_as_code_once_and_markup_stays_text():
    said = prose("Set force_in or `force_out` <b>, and see field_checks.csv.")
    assert said == (
        "Set <code>force_in</code> or <code>force_out</code> &lt;b&gt;, and see <code>field_checks.csv</code>."
    )
