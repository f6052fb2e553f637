"""Simulated drops taken through training, scoring and ranking, without the flows."""

from dataclasses import dataclass, replace

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.explain.shards import explain_shard, plan_explanations
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.ranking.sites import rank_sites
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.train import train_screening
from roadrisk.pipeline.simulate import simulate
from roadrisk.schemas.settings.load import parse_settings

MODELS = '[models]\ninclude = ["boosted_poisson", "nearby_history"]\n'


@dataclass
class Study:
    truth: object
    network: object
    part: object

    def scores(self, ranking="", notices=None):
        settings = parse_settings(f"{MODELS}[ranking]\n{ranking}")
        return score_sites(segment_sites(self.network, None, settings), self.part, settings, notices or Notices())

    def ranking(self, ranking="", previous=None):
        scores, settings = self.scores(ranking), parse_settings(f"[ranking]\n{ranking}")
        explained = [explain_shard(shard) for shard in plan_explanations(scores)]
        return rank_sites(scores, explained, previous, settings, Notices())

    def without(self, crashes):
        return replace(self, network=replace(self.network, crashes=self.network.crashes.filter(~crashes)))


def network_of(folder, as_of=None):
    settings = parse_settings(MODELS)
    return build_network(read_drop(folder, settings, as_of, Notices(), None), settings, Notices())


def trained(network, ranking="", notices=None):
    settings = parse_settings(f"{MODELS}[ranking]\n{ranking}")
    return train_screening(segment_sites(network, None, settings), settings, notices or Notices())


def simulated(folder, miles, seed, years=5, **options):
    return simulate(folder, miles, years, seed, feeds=("roads", "volumes", "crashes"), geometry=False, **options)


def study(folder, miles, seed, **options):
    truth, network = simulated(folder, miles, seed, **options), network_of(folder)
    return Study(truth, network, trained(network))


def at(table, route_id, measure):
    here = (pl.col("route_id") == route_id, pl.col("from_measure") <= measure, pl.col("to_measure") > measure)
    return table.filter(*here).row(0, named=True)
