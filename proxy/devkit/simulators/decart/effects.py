"""What a prompt does to the picture."""

import asyncio
import re
import zlib
from collections.abc import Callable

from aiortc import MediaStreamTrack
from av import VideoFrame
from PIL import ImageFilter, ImageOps
from PIL.Image import Image, Resampling, fromarray

MAX_WIDTH = 640  # Wider video is scaled down, so that a laptop keeps up with its camera.
Effect = Callable[[Image], Image]


def _duotone(shadows: tuple[int, int, int], highlights: tuple[int, int, int]) -> Effect:
    return lambda image: ImageOps.colorize(image.convert("L"), shadows, highlights)


def _pixelate(image: Image) -> Image:
    return image.reduce(16).resize(image.size, Resampling.NEAREST)


EFFECTS: dict[str, Effect] = {
    "red": _duotone((110, 0, 0), (255, 70, 60)),
    "green": _duotone((0, 110, 0), (70, 255, 70)),
    "blue": _duotone((0, 0, 110), (60, 80, 255)),
    "invert": ImageOps.invert,
    "mono": ImageOps.grayscale,
    "sketch": lambda image: image.convert("L").filter(ImageFilter.CONTOUR),
    "pixel": _pixelate,
}
# At the start of a word only: "pixelated" counts, and "tired" does not.
_KEYWORD = re.compile(rf"\b({'|'.join(EFFECTS)})")


def choose_effect(prompt: str | None, image_checksum: int | None) -> str | None:
    """The prompt's first keyword, or else a pick by hash. None if there is nothing to go by."""
    if not prompt and image_checksum is None:
        return None
    text = (prompt or "").lower()
    if keyword := _KEYWORD.search(text):
        return keyword[1]
    return list(EFFECTS)[zlib.crc32(text.encode(), image_checksum or 0) % len(EFFECTS)]


def apply_effect(name: str, frame: VideoFrame) -> VideoFrame:
    width = min(frame.width, MAX_WIDTH)
    height = max(2, frame.height * width // frame.width // 2 * 2)
    image = fromarray(frame.to_ndarray(width=width, height=height, format="rgb24"))
    result: VideoFrame = VideoFrame.from_image(EFFECTS[name](image))  # type: ignore[no-untyped-call]
    result.pts, result.time_base = frame.pts, frame.time_base
    return result


class ReturnedVideo(MediaStreamTrack):
    """Holds the newest frame only, so that a slow encoder drops frames and adds no delay."""

    kind = "video"

    def __init__(self) -> None:
        super().__init__()
        self._newest: asyncio.Queue[tuple[str, VideoFrame]] = asyncio.Queue(1)

    def put(self, effect: str, frame: VideoFrame) -> None:
        if self._newest.full():
            self._newest.get_nowait()
        self._newest.put_nowait((effect, frame))

    async def recv(self) -> VideoFrame:
        return await asyncio.to_thread(apply_effect, *await self._newest.get())
