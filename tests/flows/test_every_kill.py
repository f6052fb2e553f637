"""SIGKILL before each change that publishing makes, one after another, until it gets through."""

import json
import subprocess
import sys

import pytest

from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.publish.lock import sole_writer
from roadrisk.pipeline.publish.runs import RunStore
from tests import PROJECT
from tests.flows.samples import bundle, identifier, publish_run, shown_run, store_bundle

# Forks from a process of its own, since this one has threads.
KILLER = """
import json, os, sys
from itertools import count
from pathlib import Path
from tests.flows.killing import die_at_change
from tests.flows import samples

def write(kind, folder, number):
    if kind == "bundle":
        samples.store_bundle(folder, number)
    else:
        samples.publish_run(folder, number, keep=1)

def kill_at_every_change(kind):
    for change in count():
        folder = Path(sys.argv[1], kind, str(change))
        write(kind, folder, 1)
        if not os.fork():
            die_at_change(change, folder)
            write(kind, folder, 2)
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.wait()[1])
        if status != -9:
            return [change, status]

ends = {kind: kill_at_every_change(kind) for kind in ("bundle", "link")}
Path.symlink_to = samples.refuse_links
print(json.dumps(ends | {"copy": kill_at_every_change("copy")}))
"""


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    root = tmp_path_factory.mktemp("killed")
    printed = subprocess.check_output([sys.executable, "-c", KILLER, root], cwd=PROJECT)
    ends = json.loads(printed)
    assert all(changes > 10 and status == 0 for changes, status in ends.values())
    return {kind: [root / kind / str(change) for change in range(changes)] for kind, (changes, _) in ends.items()}


def test_the_current_bundle_is_always_whole(killed):
    seen = set()
    for folder in killed["bundle"]:
        store = BundleStore(folder)
        assert store.current() in (bundle(1), bundle(2))
        assert all(store.load(bundle_id) for bundle_id in store.bundle_ids())
        seen.add(store.current().bundle_id)
        assert store_bundle(folder, 3).current() == bundle(3)
        assert not (folder / ".bundles.partial").exists()
    assert len(seen) == 2


@pytest.mark.parametrize("kind", ["link", "copy"])
def test_latest_is_always_one_whole_run(killed, kind):
    seen, absences = set(), 0
    for folder in killed[kind]:
        runs = RunStore(folder)
        assert runs.current_id() in runs.run_ids()
        assert all(shown_run(runs.path_of(run_id)) == run_id for run_id in runs.run_ids())
        if runs.latest.exists():
            seen.add(shown_run(runs.latest))
        else:
            absences += 1
        with sole_writer(folder, "runs") as scratch:
            runs.repair_latest(scratch)
        assert shown_run(runs.latest) == runs.current_id()
        assert publish_run(folder, 3, keep=1).run_ids() == [identifier(3)]
        assert {path.name for path in folder.iterdir()} <= {".runs.lock", "current.txt", "latest", "runs"}
    assert seen == {identifier(1), identifier(2)}
    assert absences == (0 if kind == "link" else 1)
