"""`python -m benchmarks.accuracy FOLDER [NETWORK ...]`: the ranking and its rivals, judged by the referee.

Each real network is run into FOLDER as a user would run it, and judged on the two years after its history.
"""

import argparse
import runpy
import subprocess
import sys
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.climate import site_climate
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.screening.backtest import forecasts_of
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.schemas.settings.load import load_settings

PROJECT = Path(__file__).parents[1]
SHARED = PROJECT.parent / "shared"
HISTORIES = {"washington": range(2006, 2010), "brazil-south": range(2017, 2021), "montana": range(2019, 2022)}


def _hsm_forecasts(drop: Path, config: Path, as_of: date, models: Path) -> pl.DataFrame:
    """The backtest's rival, for every site."""
    settings, notices = load_settings(drop, config), Notices()
    feeds = read_drop(drop, settings, as_of, notices, None)
    network = build_network(feeds, settings, notices)
    part = BundleStore(models).current().parts["ranking"]
    sites = segment_sites(network, site_climate(feeds, network, settings, notices), settings)
    scores = score_sites(sites, part, settings, notices)
    forecasts = forecasts_of(scores.estimate)
    crashes = forecasts["crashes"]["manual"].mean
    ka = forecasts["ka"]["manual"].mean if "ka" in forecasts else crashes
    return scores.figures.select("site_id", hsm_crashes=crashes, hsm_ka=ka)


def rows(name: str, folder: Path) -> Iterator[str]:
    history = HISTORIES[name]
    drop, config, as_of = SHARED / "data" / name, PROJECT / f"examples/{name}.toml", date(history[-1], 12, 31)
    options = ["--config", config, "--as-of", str(as_of), "--models", folder / "models", "--out", folder / "out"]
    subprocess.run([sys.executable, "-m", "roadrisk", "run", drop, *map(str, options)], check=True, stdout=sys.stderr)
    sites = pl.read_parquet(folder / "out/latest/hotspots.parquet").drop("geometry", strict=False)
    sites = sites.join(_hsm_forecasts(drop, config, as_of, folder / "models"), on="site_id", maintain_order="left")
    crashes = pl.read_csv(SHARED / f"reference/crashes/{name}.csv.gz", schema_overrides={"route_id": pl.String})
    judge = runpy.run_path(str(SHARED / "tools/referee.py"))["judge"]

    def judged(**columns: str) -> dict[str, Any]:
        table = sites.with_columns(**columns).to_pandas()
        return dict(judge(table, crashes.to_pandas(), history, range(history.stop, history.stop + 2)))

    ours = judged()
    hsm_forms = [judged(expected_crashes="hsm_crashes", expected_ka=ka) for ka in ("hsm_ka", "hsm_crashes")]
    for outcome in ("all", "ka"):
        if outcome not in ours:
            continue
        rivals = dict(ours[outcome]["methods"])
        own = rivals.pop("product")
        others = [*rivals.values(), *(form[outcome]["methods"]["product"] for form in hsm_forms)]
        cells = (
            name,
            "KA" if outcome == "ka" else "All",
            f"{ours[outcome]['deviance_ratio']:.3f}",
            f"{own['deviance'] / min(other['deviance'] for other in others):.3f}",
            f"{ours[outcome]['noise_floor_ratio']:.2f}",
            f"{own['capture'][1]:.1f} %",
            f"{max(other['capture'][1] for other in others):.1f} %",
        )
        yield f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=f"any of {', '.join(HISTORIES)}; by default all")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.networks if name not in HISTORIES]:
        parser.error(f"there is no network {unknown[0]}")
    table = [row for name in arguments.networks or HISTORIES for row in rows(name, arguments.folder / name)]
    print("| Network | Crashes | Deviance over plain EB | Over the best rival | Floor | Top 5 % caught | Best rival |")
    print("|" + " --- |" * 7, *table, sep="\n")


if __name__ == "__main__":
    main()
