"""The package as a user installs it: outside the checkout, without torch."""

import subprocess
import sys
import sysconfig
import venv
from importlib.metadata import Distribution
from pathlib import Path

import pytest

from tests import PROJECT
from tests.end_to_end.launcher import own_server_environment, run_afresh

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def environment_without_torch(folder):
    """A new environment that links this one's libraries, since fetching them again takes minutes."""
    venv.create(folder, symlinks=True)
    libraries = next(folder.glob("lib/python*/site-packages"))
    for library in Path(sysconfig.get_path("purelib")).iterdir():
        if not any(
            word in library.name.lower() for word in ("torch", "roadrisk", "dask", "distributed", "__pycache__")
        ):
            (libraries / library.name).symlink_to(library)
    return folder / "bin"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_works_once_installed(tmp_path, source):
    scripts = environment_without_torch(tmp_path / "environment")
    target = f"git+{PROJECT.as_uri()}"
    if source == "wheel":
        subprocess.run([*PIP, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, PROJECT], check=True)
        target = next(tmp_path.glob("roadrisk-*.whl"))
    # With no index, pip fails if the package needs anything that is not there, such as torch.
    install = ["--python", scripts / "python", "install", "--no-index", "--no-build-isolation", target]
    subprocess.run([*PIP, *install], check=True)
    environment = own_server_environment(tmp_path / "tmp")
    environment.pop("PYTHONPATH", None)
    for own in ("pipeline.py", "schemas/__init__.py", "flows/__init__.py"):  # An analyst's, in the working folder.
        (tmp_path / own).parent.mkdir(exist_ok=True)
        (tmp_path / own).write_text("raise SystemExit('the wrong module')")
    (record,) = scripts.parent.glob("lib/*/site-packages/roadrisk-*.dist-info")
    installed = {file.parts[0] for file in Distribution.at(record).files if file.as_posix() != "../../../bin/roadrisk"}
    assert installed == {"roadrisk", record.name}
    probe = "import roadrisk, importlib.util as u; roadrisk.fit_poisson; print(u.find_spec('torch'), roadrisk.__file__)"
    found = run_afresh(["-c", probe], environment, [scripts / "python"], cwd=tmp_path).stdout
    assert found.startswith(f"None {tmp_path}")
    demo = run_afresh(["demo", "--out", "here"], environment, [scripts / "roadrisk"], cwd=tmp_path).expect(0)
    assert "simulated sites" in demo.stdout
    assert (tmp_path / "here/latest/report.html").is_file()
