import gc
import shlex
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest
from pyomo.common.fileutils import find_library
from threadpoolctl import threadpool_limits

from benchmarks.crashes import quick_context
from tests.support.files import SUPPORT
from tests.support.processes import LOCAL
from tests.support.stock_route import require


def pytest_collection_finish():
    """Or the garbage collector goes through every imported module again and again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """BLAS threads only slow down matrices this small, in the processes that tests start too."""
    with threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture
def path(tmp_path):
    """Where a study may be stored."""
    return tmp_path / "study.db"


@pytest.fixture(scope="module")
def client():
    """Of a Dask cluster with one worker of two threads."""
    from distributed import Client, LocalCluster  # slow to import, and few tests need it

    with LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as cluster, Client(cluster) as c:
        yield c


@pytest.fixture(params=["one", "threads", "pool", "dask"])
def where(request):
    """Arguments for `optimize`, for each kind of worker."""
    if request.param == "one":
        yield {"executor": None, "workers": 1}
    elif request.param == "threads":
        yield {"executor": None, "workers": 2}
    elif request.param == "pool":
        with ProcessPoolExecutor(2, quick_context()) as pool:
            yield {"executor": pool, "workers": 2}
    else:
        yield {"executor": request.getfixturevalue("client"), "workers": 2}


@pytest.fixture
def stock_library():
    library = find_library("pynumero_ASL")
    require(library and find_spec("cyipopt"), "cyipopt and pynumero_ASL")
    return library


@pytest.fixture
def executable(stock_library, tmp_path):
    """A folder with our stand-in for `ipopt`, which notes each call in the file `calls`."""
    script = tmp_path / "bin" / "ipopt"
    script.parent.mkdir()
    command = shlex.join([sys.executable, str(SUPPORT / "mock_ipopt.py")])
    calls = shlex.quote(str(script.with_name("calls")))
    libraries = shlex.quote(str(Path(stock_library).parent))
    script.write_text(
        f'#!/bin/sh\necho "$@" >> {calls}\nLD_LIBRARY_PATH={libraries} exec {command} "$@"\n'
    )
    script.chmod(0o755)
    return script.parent
