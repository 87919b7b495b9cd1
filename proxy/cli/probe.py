import argparse
import asyncio
import os
import re
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path

import httpx

from proxy.devkit.probe import Options, render_json, render_table, run_probe
from proxy.devkit.probe.options import USUAL_MODEL, http_client
from proxy.devkit.probe.report import render_findings
from proxy.errors import UsageError

KEY_VARIABLE = "SIGNALING_PROXY_API_KEY"
MAX_SECONDS = 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the deployment's base URL, with its path prefix if it has one")
    add("--api-key", metavar="KEY", help=f"a tenant key, token or JWT (default: ${KEY_VARIABLE})")
    add("--model", help=f"the model's public name (default: {USUAL_MODEL}, or the first listed)")
    choose = parser.add_mutually_exclusive_group().add_argument
    choose("--whip", metavar="STREAM", help="publish STREAM over WHIP and play it back over WHEP")
    choose("--sdk", action="store_true", help="connect as Decart's SDKs do, at /v1/stream")
    choose(
        "--first-contact",
        action="store_true",
        help="run a few paid sessions to check how Decart behaves; give Decart's own URL and key",
    )
    add("--json", action="store_true", help="print the report as JSON, and no progress")
    add("--save-frame", type=Path, metavar="FILE", help="write the last returned frame as a PNG")
    add(
        "--seconds",
        type=_seconds,
        default=Options.seconds,
        help="how long to watch the video (default: %(default)s)",
    )
    add(
        "--timeout",
        type=_seconds,
        default=Options.timeout,
        metavar="SECONDS",
        help="the time limit for everything except watching (default: %(default)s)",
    )
    add(
        "--remote-media",
        action="store_true",
        help="let video leave this machine; needed when a local proxy uses a real provider",
    )


def run(arguments: argparse.Namespace) -> int:
    _check_url(arguments.url)
    api_key = _api_key(arguments.api_key)
    if arguments.model and not arguments.model.isprintable():
        raise UsageError("--model holds a character that is not printable")
    if arguments.whip is not None and not re.fullmatch(r"\w[\w.-]*", arguments.whip, re.ASCII):
        raise UsageError("--whip takes a stream's name: letters, digits, '.', '_' and '-'")
    picture: Path | None = arguments.save_frame
    if picture and arguments.first_contact:
        raise UsageError("--first-contact keeps no frame: leave out --save-frame")
    if picture and (picture.is_dir() or not picture.parent.is_dir()):
        raise UsageError(f"--save-frame: {picture} is not a file in an existing folder")
    options = Options(
        arguments.model,
        arguments.seconds,
        arguments.timeout,
        arguments.remote_media,
        arguments.whip,
        arguments.sdk,
    )
    work = _first_contact if arguments.first_contact else _probe
    try:
        return asyncio.run(_until_terminated(work(arguments, api_key, options)))
    except asyncio.CancelledError:
        return 128 + signal.SIGTERM


async def _probe(arguments: argparse.Namespace, api_key: str, options: Options) -> int:
    progress = None if arguments.json else _show_progress
    report = await run_probe(arguments.url, api_key, options, progress)
    print(render_json(report) if arguments.json else render_table(report))
    picture = arguments.save_frame
    if picture and report.last_frame:
        try:
            report.last_frame.to_image().save(picture, "PNG")  # type: ignore[no-untyped-call]
        except OSError as error:
            raise UsageError(f"cannot write {picture}: {error.strerror}") from None
    return 0 if report.ok else 1


async def _first_contact(arguments: argparse.Namespace, api_key: str, options: Options) -> int:
    from proxy.devkit.probe import first_contact  # It brings LiveKit's large native library.

    if await first_contact.is_this_proxy(arguments.url):
        raise UsageError(
            "--first-contact asks how the provider behaves, which this proxy hides: "
            "give it the provider's own URL and key"
        )
    _show_progress(first_contact.COST)
    async with http_client(arguments.url) as client:
        contact = first_contact.Contact(client, arguments.url, api_key, options)
        progress = None if arguments.json else _show_progress
        findings = await first_contact.run_first_contact(contact, progress)
    print(render_findings(findings, arguments.json))
    return 0 if all(finding.settled for finding in findings) else 1


async def _until_terminated(work: Coroutine[None, None, int]) -> int:
    probe = asyncio.create_task(work)
    # As asyncio does for Ctrl-C, so that `timeout` and a stopped container end the session too.
    with suppress(NotImplementedError):
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, probe.cancel)
    return await probe


def _show_progress(news: str) -> None:
    print(news, file=sys.stderr, flush=True)


def _check_url(text: str) -> None:
    try:
        url = httpx.URL(text)
        usable = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) <= 65535
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable:
        raise UsageError("URL must look like https://rtc.example.com or http://127.0.0.1:8080/ai")
    if url.userinfo or "?" in text or "#" in text:
        raise UsageError("URL must be a base URL, with no user name, query or fragment")


def _api_key(given: str | None) -> str:
    key = (os.environ.get(KEY_VARIABLE, "") if given is None else given).strip()
    if not key:
        raise UsageError(f"no API key: pass --api-key or set {KEY_VARIABLE}")
    if not (key.isascii() and key.isprintable()):
        raise UsageError("the API key holds a character that cannot go in an HTTP header")
    return key


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < (seconds := float(text)) <= MAX_SECONDS:
            return seconds
    raise argparse.ArgumentTypeError(f"must be a number above 0 and at most {MAX_SECONDS}")
