import matplotlib
import pytest

from tests.helpers import study

matplotlib.use("Agg")


@pytest.fixture
def data():
    return study()
