"""What a probe found, and its two renderings. Nothing here knows a signaling dialect."""

import json
from dataclasses import asdict, dataclass, field

from av import VideoFrame


@dataclass(frozen=True)
class Step:
    name: str
    seconds: float
    cause: str | None = None  # Why it failed, if it did.


@dataclass(frozen=True)
class Video:
    frames: int
    width: int
    height: int
    first_frame_seconds: float
    frames_per_second: float | None


@dataclass(frozen=True)
class Billing:
    billed_seconds: float | None = None
    duration_seconds: float | None = None
    reason: str | None = None

    @classmethod
    def of_end(cls, fields: dict[str, object]) -> "Billing":
        seconds = fields.get("seconds")
        billed = seconds if isinstance(seconds, int | float) else None
        return cls(billed_seconds=billed, reason=str(fields.get("reason")))


@dataclass(frozen=True)
class Finding:
    question: str
    answer: str  # Or why it could not be settled.
    settled: bool = True


@dataclass
class Report:
    url: str
    steps: list[Step] = field(default_factory=list)
    video: Video | None = None
    picture_changed: bool | None = None
    billing: Billing | None = None
    last_frame: VideoFrame | None = None

    @property
    def failures(self) -> list[Step]:
        return [step for step in self.steps if step.cause]

    @property
    def ok(self) -> bool:
        return self.video is not None and not self.failures


def render_json(report: Report) -> str:
    failure = next(iter(report.failures), None)
    fields = {
        "ok": report.ok,
        "url": report.url,
        "failure": failure and {"step": failure.name, "cause": failure.cause},
        "steps": [asdict(step) for step in report.steps],
        "video": report.video and asdict(report.video),
        "picture_changed": report.picture_changed,
        "billing": report.billing and asdict(report.billing),
    }
    return json.dumps(fields, indent=2)


def render_table(report: Report) -> str:
    steps = [
        f"{step.name:<13}{step.seconds * 1000:>6.0f} ms  {'FAILED' if step.cause else 'ok'}"
        for step in report.steps
    ]
    figures = [f"{name:<21}{value}" for name, value in _figures(report).items()]
    summary = [f"FAILED at {step.name}: {step.cause}" for step in report.failures]
    if report.ok:
        summary = ["OK: video went out and came back."]
    blocks = ([f"{'Step':<13}{'Time':>9}  Result", *steps], figures, summary)
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)


def render_findings(findings: list[Finding], as_json: bool) -> str:
    if as_json:
        ok = all(finding.settled for finding in findings)
        return json.dumps({"ok": ok, "findings": list(map(asdict, findings))}, indent=2)
    return "\n".join(
        printable(f"{one.question:<20}{'' if one.settled else 'NOT SETTLED: '}{one.answer}")
        for one in findings
    )


def printable(text: str) -> str:
    """A server's words must not be able to steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _figures(report: Report) -> dict[str, str]:
    figures = {}
    if video := report.video:
        figures["Time to first frame"] = f"{video.first_frame_seconds * 1000:.0f} ms"
        figures["Frames"] = f"{video.frames} at {video.width}x{video.height}"
        if video.frames_per_second is not None:
            figures["Frame rate"] = f"{video.frames_per_second:.1f} per second"
    if report.picture_changed is not None:
        figures["After the prompt"] = "new colours" if report.picture_changed else "same colours"
    if billing := report.billing:
        if billing.billed_seconds is not None:
            figures["Billed"] = f"{billing.billed_seconds:.1f} s"
        if billing.duration_seconds is not None:
            figures["Duration"] = f"{billing.duration_seconds:.1f} s"
        if billing.reason:
            figures["End reason"] = billing.reason
    return figures
