"""Opens a file by its format, unpacking it where need be."""

import fnmatch
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from roadrisk.pipeline.feeds.discover import format_of, list_files
from roadrisk.pipeline.feeds.files.delimited import read_delimited
from roadrisk.pipeline.feeds.files.excel import read_workbook
from roadrisk.pipeline.feeds.files.parquet import read_parquet
from roadrisk.pipeline.feeds.files.raw import RawTable, Request, unreadable
from roadrisk.pipeline.feeds.files.spatial import read_dataset, read_geojson
from roadrisk.pipeline.feeds.files.truncation import refuse_cut_tables
from roadrisk.schemas.errors import DropRefusedError

_CHUNK_BYTES = 1 << 22
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"
_MAX_MEMBERS = 20_000


def read_tables(path: Path, name: str, request: Request) -> list[RawTable]:
    """Every table in the file: one, or one for each member, sheet or layer."""
    with unpacked(path, name, request) as members:
        return [table for member, label in members for table in read_plain_file(member, label, request)]


def read_plain_file(path: Path, name: str, request: Request) -> list[RawTable]:
    kind = format_of(path.name)
    if kind == "dataset":
        return read_dataset(path, name, request)
    if kind == "parquet":
        return [read_parquet(path, name, request)]
    content = path.read_bytes()
    # Web exports often call a text file .xls, or a workbook .csv.
    if content.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        tables = read_workbook(content, name, request)
    elif kind == "json":
        return read_geojson(path, content, name, request)
    elif content[:200].lstrip(b"\xef\xbb\xbf \r\n\t").lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<table")):
        raise DropRefusedError(
            f"{name} is a web page or XML, not a table.",
            "If it is a failed download, fetch it again; else open it in a spreadsheet and save it as CSV.",
        )
    else:
        tables = [read_delimited(content, name, request)]
    refuse_cut_tables(tables, path)
    return tables


@contextmanager
def unpacked(path: Path, name: str, request: Request) -> Iterator[list[tuple[Path, str]]]:
    """The file itself, or what it holds, each with its name for messages."""
    is_zip = format_of(path.name) == "zip"
    if not is_zip and not _is_gzip(path):
        yield [(path, name)]
        return
    with tempfile.TemporaryDirectory(prefix="roadrisk-") as scratch:
        folder = Path(scratch)
        try:
            if is_zip:
                _unzip(path, folder, name, request)
            else:
                with gzip.open(path) as stream:
                    _copy(stream, folder / path.name.lower().removesuffix(".gz"), 0, name, request)  # type: ignore[arg-type]
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError, ValueError) as error:
            raise unreadable(name, "a zip file" if is_zip else "a gzip file", error) from None
        except (RuntimeError, FileExistsError, NotADirectoryError, IsADirectoryError) as error:
            raise DropRefusedError(
                f"{name} cannot be unpacked: {error}.", "Zip it again, with no password and the usual compression."
            ) from None
        members = _members(folder, name, request) if is_zip else [only.name for only in folder.iterdir()]
        yield [(folder / member, f"{name}/{member}" if len(members) > 1 else name) for member in members]


def _is_gzip(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _members(folder: Path, name: str, request: Request) -> list[str]:
    pattern = (request.source.member or "*").lower()
    members = [
        member
        for member in list_files(folder)
        if format_of(member) not in (None, "zip")
        and any(fnmatch.fnmatchcase(part.lower(), pattern) for part in (member, PurePosixPath(member).name))
    ]
    if not members:
        matching = f" matching `{request.source.member}`" if request.source.member else ""
        raise DropRefusedError(
            f"{name} holds no table{matching}.",
            "Put the export itself in the zip, not another zip, and check `member`.",
        )
    return members


def _unzip(path: Path, folder: Path, name: str, request: Request) -> None:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        request.check_unpacked(sum(member.file_size for member in members), name)
        if len(members) > _MAX_MEMBERS:
            raise DropRefusedError(f"{name} holds over {_MAX_MEMBERS:,} files.", "Zip only the tables.")
        written = 0
        for member in members:
            parts = [part for part in member.filename.replace("\\", "/").split("/") if part not in ("", ".", "..")]
            target = folder.joinpath(*(part.replace(":", "_") for part in parts))
            # A zipped geodatabase may have its files at the top.
            if len(parts) == 1 and path.name.lower().endswith(".gdb.zip"):
                target = folder / "data.gdb" / target.name
            target.parent.mkdir(parents=True, exist_ok=True)
            if member.header_offset < 0:
                raise zipfile.BadZipFile("its directory is damaged")
            with archive.open(member) as stream:
                written = _copy(stream, target, written, name, request)


def _copy(stream: IO[bytes], target: Path, written: int, name: str, request: Request) -> int:
    """Counts what really comes out, because an archive's own figures can be wrong."""
    with target.open("xb") as file:
        while chunk := stream.read(_CHUNK_BYTES):
            written += len(chunk)
            request.check_unpacked(written, name)
            file.write(chunk)
    return written
