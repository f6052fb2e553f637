"""A simulated drop, read and trained as a run would."""

from dataclasses import dataclass, replace
from datetime import datetime

import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.outlook.plan import outlook_start, plan_outlook
from roadrisk.pipeline.outlook.shard import score_shard
from roadrisk.pipeline.outlook.stored import OutlookRecord
from roadrisk.pipeline.outlook.train import train_outlook
from roadrisk.pipeline.simulate import Truth, simulate
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings


@dataclass(frozen=True)
class Study:
    truth: Truth
    settings: Settings
    drop: Drop
    network: Network
    part: Part | None = None

    @classmethod
    def of(cls, folder, *sizes, **options):
        truth, settings = simulate(folder, *sizes, **options), load_settings(folder, None)
        drop = read_drop(folder, settings, None, Notices())
        return cls(truth, settings, drop, build_network(drop, settings, Notices()))

    def trained(self, notices=None):
        return replace(self, part=train_outlook(self.drop, self.network, self.settings, notices or Notices()))

    def setting(self, table, **values):
        changed = getattr(self.settings, table).model_copy(update=values)
        return replace(self, settings=self.settings.model_copy(update={table: changed}))

    def with_crashes(self, crashes):
        return replace(self, network=replace(self.network, crashes=crashes))

    @property
    def record(self):
        return OutlookRecord.model_validate(self.part.record)

    @property
    def hotspots(self):
        return self.truth.yearly_means(self.network.sites).rename({"true_crashes": "expected_crashes"})

    def plan(self, start="2026-01-01", hours=24, notices=None):
        start_utc = outlook_start(None, start, self.settings, datetime.now())
        notices = notices or Notices()
        return plan_outlook(self.drop, self.network, self.hotspots, self.part, start_utc, hours, self.settings, notices)

    def outlook(self, *when):
        return pl.concat(score_shard(shard) for shard in self.plan(*when).shards)

    def beside_truth(self, outlook):
        places = self.network.sites.select("site_id", "route_id", measure=pl.col("from_measure") + pl.col("length") / 2)
        return self.truth.conditions(outlook.join(places, on="site_id"))
