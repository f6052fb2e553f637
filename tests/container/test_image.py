"""Builds both images and runs them offline, read-only and as a user that they do not know.

CONTAINER_ENGINE chooses docker or podman, and BASE_IMAGE the image to build on.
"""

import json
import os
import shutil
import subprocess
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.pipeline.simulate import simulate
from tests import PROJECT
from tests.end_to_end.launcher import Finished, own_server_environment, run_afresh

pytestmark = pytest.mark.container

ENGINE = os.environ.get("CONTAINER_ENGINE") or ("podman" if shutil.which("podman") else "docker")
IS_PODMAN = Path(ENGINE).name == "podman"
# crun, podman's default, fails on hybrid control groups.
COMMAND = [ENGINE, "--runtime", "runc"] if IS_PODMAN and shutil.which("runc") else [ENGINE]
LOCAL_BASE = "localhost/roadrisk-base"
USER = f"{os.getuid() or 4321}:{os.getgid() or 4321}"
# Where a machine chooses OpenBLAS's kernels, the container must use the same ones for sums to agree to the last bit.
SAME_KERNELS = [f"--env={name}" for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if name in os.environ]


def build_options():
    """Passes on this machine's own ways to packages: its base image, index, certificates and wheels."""
    arguments = {name: os.environ.get(name) for name in ("BASE_IMAGE", "PIP_INDEX_URL", "TORCH_INDEX_URL")}
    options = []
    if IS_PODMAN:
        options += ["--layers", "--network", "host"]
        if not arguments["BASE_IMAGE"] and subprocess.call([ENGINE, "image", "exists", LOCAL_BASE]) == 0:
            arguments["BASE_IMAGE"] = LOCAL_BASE
            options.append("--pull-never")
        for name, inside in (("PIP_CERT", "/run/certificates.crt"), ("PIP_FIND_LINKS", "/run/wheels")):
            if (outside := os.environ.get(name)) and Path(outside).exists():
                options += ["--volume", f"{outside}:{inside}:ro"]
                arguments[name] = inside
    return options + [f"--build-arg={name}={value}" for name, value in arguments.items() if value]


@pytest.fixture(scope="module")
def images():
    names = {target: f"localhost/roadrisk-test:{target}" for target in ("score", "train")}
    for target, name in names.items():
        choice = ["--target", "score"] if target == "score" else []
        subprocess.run([*COMMAND, "build", *build_options(), *choice, "--tag", name, PROJECT], check=True)
        size = subprocess.check_output([ENGINE, "image", "inspect", "--format", "{{.Size}}", name])
        print(f"The {target} image takes {int(size) / 1e9:.2f} GB.")
    return names


def run_container(image, *arguments, options=()):
    confined = ["--rm", "--pull", "never", "--network", "none", "--read-only", "--cap-drop", "ALL"]
    confined += ["--cpus", "1", "--memory", "4g", "--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"]
    if IS_PODMAN:
        # As under Docker, which lends no /tmp of its own.
        confined += ["--read-only-tmpfs=false", *(["--userns", "keep-id"] if os.getuid() else [])]
    ended = subprocess.run([*COMMAND, "run", *confined, *options, image, *arguments], capture_output=True, text=True)
    return Finished(ended.returncode, ended.stdout, ended.stderr)


def python_in(image, code):
    return run_container(image, "-c", code, options=["--entrypoint", "python"]).expect(0).stdout


def ranking(out):
    return pl.read_parquet(out / "latest/hotspots.parquet")


def test_both_images_rank_as_a_local_run_does(images, tmp_path):
    drop, models = tmp_path / "drop", tmp_path / "models"
    simulate(drop, miles=60, years=4, seed=7, probe_miles=2, probe_days=5)
    for name in ("models", "train", "score"):
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(0o777)
    for target, access in (("train", "rw"), ("score", "ro")):
        mounts = [f"{drop}:/data:ro", f"{models}:/models:{access}", f"{tmp_path / target}:/out"]
        options = ["--user", USER, *SAME_KERNELS, *(f"--volume={mount}" for mount in mounts)]
        run_container(images[target], options=options).expect(0)
    local = ["run", drop, "--models", tmp_path / "local-models", "--out", tmp_path / "local"]
    run_afresh(local, own_server_environment(tmp_path / "tmp")).expect(0)
    assert ranking(tmp_path / "local")["risk_lambda"].null_count() == 0
    for target in images:
        assert_frame_equal(ranking(tmp_path / target), ranking(tmp_path / "local"), check_exact=True)


@pytest.mark.parametrize("target", ["score", "train"])
def test_what_an_image_holds(images, target):
    code = """
import json, os, shutil
from importlib import metadata
from roadrisk.flows.process.supervisor import limit_threads
limit_threads()
versions = {package.name.lower(): package.version for package in metadata.distributions()}
compilers = [name for name in ("cc", "gcc", "g++", "clang") if shutil.which(name)]
print(json.dumps([os.getuid(), os.environ["POLARS_MAX_THREADS"], compilers, versions]))
"""
    user, threads, compilers, versions = json.loads(python_in(images[target], code))
    assert (user, threads, compilers) == (10001, "1", [])
    fitting = {"torch", "onnx", "statsmodels", "scikit-learn", "shap", "numba"}
    assert fitting & set(versions) == (fitting if target == "train" else set())
    assert not any(name.startswith(("nvidia", "triton")) for name in versions)
    assert target == "score" or versions["torch"].endswith("+cpu")


def test_the_score_image_says_that_it_cannot_train(images):
    refused = run_container(images["score"], "train", "/data", "--models", "/tmp/models").expect(2)
    assert "can score but not train" in refused.stderr
