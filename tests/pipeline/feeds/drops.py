"""Small drops written from text, and read as the product reads them."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.schemas.settings.load import parse_settings

ROADS = "route_id,from_measure,to_measure,aadt\n090,0,1.5,12000\n090,1.5,4.975,800\n"
CRASHES = "crash_id,date,route_id,measure\n1,2020-01-15,090,0.28\n2,2020-06-20,090,1.5\n3,2020-12-25,090,4.975\n"


@dataclass
class Read:
    drop: Drop
    notices: Notices

    def listed(self, feed):
        rows = self.drop.ledger.listed().filter(feed=feed)
        return rows.select("source_row", "outcome", "field", "raw_value").rows()

    def account(self, feed):
        return {fate: count for fate, count in self.drop.ledger.accounts()[feed] if count}

    def said(self, code):
        return " ".join(notice.message for notice in self.notices.items if notice.code == code)


def write(folder, files):
    """`files` over the default roads and crashes; None takes one of those away."""
    for name, content in ({"roads.csv": ROADS, "crashes.csv": CRASHES} | files).items():
        if content is not None:
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def read_folder(folder, config="", as_of=None):
    notices = Notices()
    return Read(read_drop(folder, parse_settings(config), as_of, notices), notices)


def read(files, config="", as_of=None):
    with tempfile.TemporaryDirectory() as folder:
        return read_folder(write(Path(folder), files), config, as_of)


def content(table):
    return table.drop("source_file", "source_row").to_dicts()
