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

from roadrisk.pipeline.feeds.discover import format_of, list_files
from roadrisk.pipeline.feeds.files.delimited import read_delimited
from roadrisk.pipeline.feeds.files.excel import read_workbook
from roadrisk.pipeline.feeds.files.parquet import read_parquet
from roadrisk.pipeline.feeds.files.raw import RawTable, Request, to_utf8, unreadable
from roadrisk.pipeline.feeds.files.records import read_records
from roadrisk.pipeline.feeds.files.spatial import read_dataset, read_geojson
from roadrisk.pipeline.feeds.files.truncation import refuse_cut_tables, refuse_first_page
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
        content = to_utf8(content, name, request.source.encoding).strip()
        if not content.startswith(b"["):
            return read_geojson(path, content, name, request)
        tables = [read_records(content, name, request)]
        refuse_first_page(tables[0], path)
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
            (_unzip if is_zip else _gunzip)(path, folder, name, request)
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError, ValueError) as error:
            raise unreadable(name, "a zip file" if is_zip else "a gzip file", error) from None
        except (RuntimeError, FileExistsError, NotADirectoryError, IsADirectoryError) as error:
            raise DropRefusedError(
                f"{name} cannot be unpacked: {error}.", "Zip it again, with no password and the usual compression."
            ) from None
        tables = [each for each in list_files(folder) if format_of(each) not in (None, "zip")]
        members = _chosen_members(tables, name, request) if is_zip else [only.name for only in folder.iterdir()]
        yield [(folder / member, f"{name}/{member}" if len(tables) > 1 else name) for member in members]


def _is_gzip(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _chosen_members(tables: list[str], name: str, request: Request) -> list[str]:
    pattern = (request.source.member or "*").lower()
    members = [
        member
        for member in tables
        if any(fnmatch.fnmatchcase(part.lower(), pattern) for part in (member, PurePosixPath(member).name))
    ]
    if not members:
        matching = f" matching `{request.source.member}`" if request.source.member else ""
        raise DropRefusedError(
            f"{name} holds no table{matching}.",
            "Put the export itself in the zip, not another zip, and check `member`.",
        )
    return members


def _unzip(path: Path, folder: Path, name: str, request: Request) -> None:
    """zipfile keeps every member inside the folder, and to the size that it declares."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        request.check_unpacked(sum(member.file_size for member in members), name)
        if len(members) > _MAX_MEMBERS:
            raise DropRefusedError(f"{name} holds over {_MAX_MEMBERS:,} files.", "Zip only the tables.")
        for member in members:
            # PowerShell writes backslashes, and a zipped geodatabase may have its files at the top.
            member.filename = member.filename.replace("\\", "/")
            if "/" not in member.filename and path.name.lower().endswith(".gdb.zip"):
                member.filename = f"data.gdb/{member.filename}"
            if member.header_offset < 0 or not member.filename:
                raise zipfile.BadZipFile("its directory is damaged")
        extracted = [archive.extract(member, folder) for member in members if not member.is_dir()]
        if len(set(extracted)) < len(extracted):
            raise zipfile.BadZipFile("two of its files have the same name")


def _gunzip(path: Path, folder: Path, name: str, request: Request) -> None:
    with gzip.open(path) as stream, (folder / path.name.lower().removesuffix(".gz")).open("wb") as file:
        while chunk := stream.read(_CHUNK_BYTES):
            request.check_unpacked(stream.tell(), name)
            file.write(chunk)
