import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """BLAS threads only slow down matrices this small."""
    with threadpool_limits(1):
        yield
