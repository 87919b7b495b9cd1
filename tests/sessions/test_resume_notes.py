"""The notes behind a resume, with the times that a test of real processes would have to wait."""

import json
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from proxy.errors import ProxyError
from proxy.identity.callers import Caller
from proxy.sessions.resumes import RESUME_SECONDS, Resume, Resumes, Terms
from proxy.sessions.sockets.attempts import Attempt
from tests.support.stores import opened

TERMS = Terms("", "acme", "ada", "token-1", "studio", None)
SAMPLE = Path(__file__).parents[1] / "samples/3/resume-notes.json"


@pytest.fixture
async def store():
    async with opened("memory://") as store:
        yield store


@pytest.fixture
def resumes(store):
    return Resumes(store, TERMS)


async def test_it_has_to_come_soon(resumes, monkeypatch):
    await resumes.allow(Resume("long ago", time.time() - 600))
    await resumes.allow(recent := Resume("recent", time.time() - RESUME_SECONDS + 20))
    assert (await resumes.take(), await resumes.take()) == (recent, None)
    await resumes.put(recent)  # A failed attempt gives it no more time.
    monkeypatch.setattr(time, "time", lambda: recent.cut + RESUME_SECONDS + 1)
    assert await resumes.take() is None


async def test_two_replicas_that_report_one_cut_allow_one_resume(resumes):
    await resumes.allow(Resume("one", time.time()))
    assert await resumes.take()
    await resumes.allow(Resume("one", time.time()))
    assert not await resumes.take()


async def test_an_end_that_is_ordered_just_after_the_cut_stands(resumes):
    await resumes.allow(Resume("one", time.time()))
    await resumes.deny("one")
    assert not await resumes.take()


async def test_a_client_that_came_back_before_the_cut_was_noticed_has_had_its_resume(resumes):
    await resumes.note_new_session(time.time() - 5)
    await resumes.allow(Resume("one", time.time() - 6))
    assert not await resumes.take()


async def test_no_chain_of_cuts_outlasts_its_token_by_more_than_a_day(store, resumes):
    def attempt(hours):
        expires = time.time() - hours * 3600
        caller = Caller("jwt", "acme", None, "ada", expires=expires, credential_id="token-1")
        upstream = SimpleNamespace(config=SimpleNamespace(mount=""))
        call = SimpleNamespace(caller=caller, upstream=upstream)
        return Attempt(store, None, call, SimpleNamespace(model="studio", tier=None))

    await resumes.allow(Resume("one", time.time()))
    with pytest.raises(ProxyError, match="expired"):
        async with attempt(25):
            pass
    async with attempt(23) as resumed:
        await resumed.succeed()
    assert not await resumes.take()


async def test_the_sample_opens(store, resumes, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1797840010)
    for name, text in json.loads(SAMPLE.read_text()).items():
        await store.write_note(name, text, 60)
    assert (await resumes.take(), await resumes.take()) == (Resume("cut", 1797840000.5), None)
