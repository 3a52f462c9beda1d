import matplotlib
import pytest

from tests.helpers import study

matplotlib.use("Agg")
pytest.register_assert_rewrite("tests.generated")


@pytest.fixture
def data():
    return study()
