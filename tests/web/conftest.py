from contextlib import closing

import pytest

from cbs.web.server import Dashboard
from tests.web.browser import chromium


@pytest.fixture
def dashboard():
    with closing(Dashboard("127.0.0.1:0")) as served:
        yield served


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened
