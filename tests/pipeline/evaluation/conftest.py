import pytest

from roadrisk.pipeline.simulate import Treatment
from tests.pipeline.evaluation.towns import town_with, town_with_projects


@pytest.fixture(scope="session")
def town():
    return town_with_projects(1)


@pytest.fixture(scope="session")
def city():
    """Some 2,000 intersections, to be given crashes."""

    return town_with(1, Treatment("none", 1, 2022, 1.0), blocks=4000)[0]
