"""`roadrisk.toml`, one module per group of tables."""

from typing import Literal

from pydantic import Field

from roadrisk.schemas.settings.barriers import BarrierSettings
from roadrisk.schemas.settings.drift import DriftSettings
from roadrisk.schemas.settings.feeds import FeedSettings
from roadrisk.schemas.settings.funder import FunderSettings
from roadrisk.schemas.settings.network import NetworkSettings, SiteSettings
from roadrisk.schemas.settings.operations import OperationSettings
from roadrisk.schemas.settings.outlook import OutlookSettings
from roadrisk.schemas.settings.programme import ProgrammeSettings
from roadrisk.schemas.settings.report import ReportSettings
from roadrisk.schemas.settings.screening import CorridorSettings, ModelSettings, RankingSettings, SeveritySettings
from roadrisk.schemas.settings.weather_stations import WeatherStation


class Settings(FeedSettings):
    """The whole configuration. The feeds' tables are inherited, so that they stand at the top level."""

    format_version: Literal[1] = 1
    """The version of this file's format."""
    network: NetworkSettings = NetworkSettings()
    sites: SiteSettings = SiteSettings()
    drift: DriftSettings = DriftSettings()
    models: ModelSettings = ModelSettings()
    ranking: RankingSettings = RankingSettings()
    corridors: CorridorSettings = CorridorSettings()
    severity: SeveritySettings = SeveritySettings()
    barrier_ranking: BarrierSettings = BarrierSettings()
    weather_stations: dict[str, WeatherStation] = Field(default_factory=dict)
    """Positions of the weather stations whose files give none, by station id."""
    outlook: OutlookSettings = OutlookSettings()
    programme: ProgrammeSettings = ProgrammeSettings()
    funder: FunderSettings = FunderSettings()
    report: ReportSettings = ReportSettings()
    operations: OperationSettings = OperationSettings()
