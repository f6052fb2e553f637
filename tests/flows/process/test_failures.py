import errno
import os

import duckdb
import httpx
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from roadrisk.flows.process.failures import DropChangedError, explained, is_passing
from roadrisk.flows.process.supervisor import THREAD_VARIABLES, cpu_quota, limit_threads
from roadrisk.schemas.errors import DropRefusedError, SurroundingsError


def raised_from(outer, inner):
    try:
        try:
            raise inner
        except OSError:
            raise outer from None
    except Exception as error:
        return error


def system_error(number):
    return OSError(number, os.strerror(number), "/out/x")


@pytest.mark.parametrize(
    ("error", "passing"),
    [
        (system_error(errno.EIO), True),
        (system_error(errno.ESTALE), True),
        (raised_from(SurroundingsError("", ""), system_error(errno.EIO)), True),
        (DropChangedError("", ""), True),
        (system_error(errno.ENOSPC), False),
        (system_error(errno.EACCES), False),
        (raised_from(DropRefusedError("", ""), system_error(errno.EIO)), False),
        (KeyError("site"), False),
    ],
)
def test_what_is_retried(error, passing):
    assert is_passing(error) == passing


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
@pytest.mark.parametrize(
    "write",
    [
        lambda path: pl.DataFrame({"a": [1]}).write_csv(path),
        lambda path: pl.DataFrame({"a": [1]}).write_parquet(path),
        lambda path: pq.write_table(pa.table({"a": [1]}), path),
    ],
)
def test_each_library_s_full_disk_is_status_6(tmp_path, write):
    (tmp_path / "table").symlink_to("/dev/full")
    with pytest.raises((OSError, pl.exceptions.PolarsError)) as caught:
        write(tmp_path / "table")
    failure = explained(caught.value)
    assert (failure.exit_status, failure.cause[:16]) == (6, "The disk is full")


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (system_error(errno.EACCES), "/out/x: Permission denied"),
        (MemoryError(), "Memory ran out"),
        (duckdb.OutOfMemoryException("could not allocate"), "Memory ran out"),
        (httpx.ConnectError("refused"), "Prefect server"),
    ],
)
def test_the_surroundings_are_not_called_a_bug(error, words):
    assert explained(error).exit_status == 6
    assert words in explained(error).cause


def test_a_bug_stays_a_bug():
    assert explained(ZeroDivisionError()) is None


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, None),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
        ({}, None),
    ],
)
def test_cpu_quota(tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    assert cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(("chosen", "threads"), [({}, "3"), ({"OMP_NUM_THREADS": "8"}, "8")])
def test_threads_follow_the_quota_unless_the_user_chose(tmp_path, monkeypatch, chosen, threads):
    (tmp_path / "cpu.max").write_text("300000 100000")
    monkeypatch.setattr(os, "environ", dict(chosen))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    limit_threads(tmp_path)
    assert os.environ == dict.fromkeys(THREAD_VARIABLES, threads)
