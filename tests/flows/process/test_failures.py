import errno
import os
import subprocess
import sys

import duckdb
import httpx
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from roadrisk.flows.process.failures import DropChangedError, explained, is_passing
from roadrisk.flows.process.supervisor import THREAD_VARIABLES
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


@pytest.mark.parametrize(("chosen", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "8"}, "8")])
def test_threads_follow_the_cores_allowed_unless_the_user_chose(chosen, threads):
    code = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from roadrisk.flows.process.supervisor import THREAD_VARIABLES, limit_threads
limit_threads()
print("numpy" in sys.modules, *(os.environ[name] for name in THREAD_VARIABLES))
"""
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES} | chosen
    said = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert said.split() == ["False", *[threads] * len(THREAD_VARIABLES)]
