import pytest

from tests.fallback.accounts import Account


@pytest.fixture(scope="module")
def accounts():
    with Account("first") as first, Account("second") as second:
        yield first, second


@pytest.fixture
def first(accounts):
    accounts[0].reset()
    return accounts[0]


@pytest.fixture
def second(accounts):
    accounts[1].reset()
    return accounts[1]
