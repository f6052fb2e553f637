import json
import math
from dataclasses import replace
from datetime import timedelta

import pytest

from roadrisk.pipeline.bundle.folder import read_bundle, write_bundle
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.renewal import shortfall, staleness, training_basis
from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.core.exhibits import ChartExhibit, Series
from roadrisk.pipeline.publish.lock import sole_writer
from roadrisk.schemas.errors import BundleError
from roadrisk.schemas.settings import Settings
from tests.flows.samples import BASIS, NOW, bundle, identifier, store_bundle
from tests.pipeline.network.drops import make_drop, roads


def roll_back(store, to=None, now=NOW):
    with sole_writer(store.folder, "bundles") as scratch:
        return store.roll_back(to, now, scratch).bundle_id


def test_a_bundle_reads_back_as_it_was_written(tmp_path):
    assert store_bundle(tmp_path, 1).current() == bundle(1)


def test_a_chart_with_a_gap_reads_back(tmp_path):
    chart = ChartExhibit(title="", x_label="", y_label="", series=[Series(name="a", x=[1], y=[math.nan])])
    write_bundle(tmp_path, replace(bundle(1), parts={"ranking": Part({}, {}, (chart,))}))
    assert math.isnan(read_bundle(tmp_path).exhibits[0].series[0].y[0])


@pytest.mark.parametrize("name", ["ranking/prior.onnx", "ranking/exhibits.json", "manifest.json", "manifest.sha256"])
@pytest.mark.parametrize("harm", ["changed", "emptied", "deleted"])
def test_harm_to_any_file_is_status_4(tmp_path, name, harm):
    store = store_bundle(tmp_path, 1)
    path = store.path_of(identifier(1)) / name
    content = path.read_bytes()
    path.unlink()
    if harm != "deleted":
        path.write_bytes(b"" if harm == "emptied" else b" x" + content[1:])
    with pytest.raises(BundleError, match="is damaged") as caught:
        store.current()
    assert caught.value.exit_status == 4


def test_an_edited_coefficient_is_noticed(tmp_path):
    store = store_bundle(tmp_path, 1)
    path = store.path_of(identifier(1)) / "manifest.json"
    path.write_text(path.read_text().replace("0.25", "0.26"))
    with pytest.raises(BundleError, match="does not match its hash"):
        store.current()


@pytest.mark.parametrize(("name", "version"), [("current.json", 2), (f"bundles/{identifier(1)}/manifest.json", 4)])
def test_a_newer_format_asks_for_an_upgrade(tmp_path, name, version):
    store = store_bundle(tmp_path, 1)
    (tmp_path / name).write_text(json.dumps({"format_version": version, "anything": "else"}))
    with pytest.raises(BundleError, match=rf"(?s)has format {version}.*Upgrade roadrisk"):
        store.current()


def test_no_bundle_names_the_command_that_makes_one(tmp_path):
    with pytest.raises(BundleError, match="roadrisk train"):
        BundleStore(tmp_path / "absent").current()


def test_roll_backs_walk_back_past_bundles_that_were_turned_down(tmp_path):
    store_bundle(tmp_path, 1)
    store = store_bundle(tmp_path, 2)
    with sole_writer(tmp_path, "bundles") as scratch:
        store.add(bundle(3), scratch)
        store.settle(identifier(2), BASIS, NOW, scratch)
    store_bundle(tmp_path, 4)
    assert [roll_back(store), roll_back(store)] == [identifier(2), identifier(1)]
    with pytest.raises(BundleError, match="was current before"):
        roll_back(store)
    assert roll_back(store, to=identifier(3)) == store.current().bundle_id == identifier(3)
    assert roll_back(store) == identifier(1)
    assert store.bundle_ids() == [identifier(number) for number in (1, 2, 3, 4)]


def test_a_roll_back_to_a_damaged_or_unknown_bundle_changes_nothing(tmp_path):
    store_bundle(tmp_path, 1)
    store = store_bundle(tmp_path, 2)
    (store.path_of(identifier(1)) / "ranking/prior.onnx").unlink()
    for target in (None, "../elsewhere"):
        with pytest.raises(BundleError):
            roll_back(store, to=target)
    assert store.current().bundle_id == identifier(2)


def test_naming_a_bundle_mends_a_damaged_marker(tmp_path):
    store = store_bundle(tmp_path, 1)
    (tmp_path / "current.json").write_text("{")
    with pytest.raises(BundleError, match="--to"):
        store.current()
    roll_back(store, to=identifier(1))
    assert store.current() == bundle(1)


@pytest.mark.parametrize(
    ("days", "change", "reason"),
    [
        (89, {}, None),
        (90, {}, "90 days ago"),
        (0, {"as_of": BASIS.as_of + timedelta(89)}, None),
        (0, {"as_of": BASIS.as_of + timedelta(365)}, "365 days beyond"),
        (0, {"feeds": ["roads"]}, None),
        (0, {"feeds": ["barriers", "crashes", "roads"]}, "no barriers feed"),
        (0, {"settings": {"models": {"include": ["nb_spf"]}}}, "[models]"),
    ],
)
def test_staleness(tmp_path, days, change, reason):
    marker = store_bundle(tmp_path, 1).marker()
    arguments = (marker, BASIS.model_copy(update=change), NOW + timedelta(days))
    found = staleness(*arguments, after_days=90)
    assert found is None if reason is None else reason in found
    assert staleness(*arguments, after_days=0) is None


@pytest.mark.parametrize(
    ("network", "is_due"),
    [({"timezone": "America/Denver"}, True), ({"history_years": 3}, True), ({"name": "A"}, False)],
)
def test_another_clock_or_history_calls_for_training_but_another_name_does_not(tmp_path, network, is_due):
    drop = make_drop(roads(("A", 0, 1)))
    before, now = (training_basis(drop, Settings(network=table)) for table in ({}, network))
    marker = store_bundle(tmp_path, 1).marker()
    assert staleness(marker, now, NOW, after_days=90) is None
    found = staleness(marker.model_copy(update={"basis": before}), now, NOW, after_days=90)
    assert found == ("the settings under [network] have changed" if is_due else None)


def test_a_roll_back_to_an_old_bundle_is_not_undone_the_next_night(tmp_path):
    store_bundle(tmp_path, 1)
    store = store_bundle(tmp_path, 2)
    later = NOW + timedelta(200)
    roll_back(store, now=later)
    assert staleness(store.marker(), BASIS, later + timedelta(1), after_days=90) is None


@pytest.mark.parametrize(
    ("new", "current", "worse"),
    [(0.80, 0.9, False), (0.919, 0.9, False), (0.921, 0.9, True), (None, 0.9, True), (1.2, None, False)],
)
def test_a_new_bundle_is_worse_only_beyond_the_tolerance(new, current, worse):
    assert bool(shortfall(bundle(2, new).provenance, bundle(1, current).provenance, tolerance=0.02)) == worse


def test_the_newest_bundle_is_named_for_as_long_as_an_older_one_serves(tmp_path):
    def train(number, chosen, as_of):
        basis = BASIS.model_copy(update={"as_of": as_of})
        about = bundle(number).provenance.model_copy(update={"basis": basis, "created_utc": NOW + timedelta(number)})
        with sole_writer(tmp_path, "bundles") as scratch:
            store.add(replace(bundle(number), provenance=about), scratch)
            if chosen:
                store.settle(identifier(chosen), basis, about.created_utc, scratch)

    def newer():
        found = store.newer_than(store.current())
        return found and found.bundle_id

    store = store_bundle(tmp_path, 1)
    assert newer() is None
    train(2, chosen=1, as_of=BASIS.as_of + timedelta(90))
    train(3, chosen=None, as_of=BASIS.as_of - timedelta(365))  # For a look back.
    assert newer() == identifier(2)
    assert store.newer_than(store.load(identifier(3))) is None
    roll_back(store, identifier(2))
    assert newer() is None
    train(4, chosen=4, as_of=BASIS.as_of + timedelta(180))
    assert newer() is None
    roll_back(store)
    assert newer() == identifier(4)
