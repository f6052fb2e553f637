"""Simulated towns, changed as a city's exports might be, and read as the product reads them."""

import json

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.site_sets import site_sets_of
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.schemas.settings.load import parse_settings


def settings_of(folder, config=""):
    return parse_settings(f"{(folder / 'roadrisk.toml').read_text()}\n{config}")


def read_town(folder, config=""):
    settings, notices = settings_of(folder, config), Notices(logs=False)
    drop = read_drop(folder, settings, None, notices, None)
    return drop, build_network(drop, settings, notices, ledger=drop.ledger), notices


def site_sets(folder, drop, network):
    return site_sets_of(drop, network, None, settings_of(folder), Notices(logs=False))


def change_table(path, change):
    change(pl.read_csv(path, infer_schema_length=None)).write_csv(path)


def change_lines(folder, change):
    layer = json.loads((folder / "roads.geojson").read_text())
    (folder / "roads.geojson").write_text(json.dumps(layer | {"features": change(layer["features"])}))
