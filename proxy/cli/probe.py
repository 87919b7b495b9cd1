import argparse
import asyncio
import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

import httpx

from proxy.devkit.probe import Options, Report, render_json, render_table, run_probe
from proxy.errors import UsageError

KEY_VARIABLE = "SIGNALING_PROXY_API_KEY"
MAX_SECONDS = 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the deployment's base URL, with its path prefix if it has one")
    add("--api-key", metavar="KEY", help=f"a tenant key, token or JWT (default: ${KEY_VARIABLE})")
    add("--model", default=Options.model, help="the model's public name (default: %(default)s)")
    add("--whip", metavar="STREAM", help="publish STREAM over WHIP and play it back over WHEP")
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
        help="how long all other steps together may take (default: %(default)s)",
    )
    add(
        "--remote-media",
        action="store_true",
        help="let media leave this machine though URL is on loopback, to reach a real provider",
    )


def run(arguments: argparse.Namespace) -> int:
    _check_url(arguments.url)
    api_key = _api_key(arguments.api_key)
    if not arguments.model.isprintable():
        raise UsageError("--model holds a character that is not printable")
    if arguments.whip is not None and not re.fullmatch(r"\w[\w.-]*", arguments.whip, re.ASCII):
        raise UsageError("--whip takes a stream's name: letters, digits, '.', '_' and '-'")
    picture: Path | None = arguments.save_frame
    if picture and (picture.is_dir() or not picture.parent.is_dir()):
        raise UsageError(f"--save-frame: {picture} is not a file in an existing folder")
    try:
        report = asyncio.run(_probe(arguments, api_key))
    except asyncio.CancelledError:
        return 128 + signal.SIGTERM
    print(render_json(report) if arguments.json else render_table(report))
    if picture and report.last_frame:
        try:
            report.last_frame.to_image().save(picture, "PNG")  # type: ignore[no-untyped-call]
        except OSError as error:
            raise UsageError(f"cannot write {picture}: {error.strerror}") from None
    return 0 if report.ok else 1


async def _probe(arguments: argparse.Namespace, api_key: str) -> Report:
    options = Options(
        arguments.model,
        arguments.seconds,
        arguments.timeout,
        arguments.remote_media,
        arguments.whip,
    )
    progress = None if arguments.json else _show_progress
    probe = asyncio.create_task(run_probe(arguments.url, api_key, options, progress))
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
