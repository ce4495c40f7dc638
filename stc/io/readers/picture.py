"""PNG, JPEG and BMP. They decode only as a whole, so the last two pictures are kept for further windows."""

from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, ImageFile, ImageMode, JpegImagePlugin, PngImagePlugin

from stc.io.rulers import Ruler, ruler
from stc.io.source import Index, Source

_PNG_SAMPLES = {0: 1, 2: 3, 4: 2, 6: 4}  # by colour type


def open_source(path: Path) -> Source:
    with _open(path) as picture:
        mode = ImageMode.getmode("RGB" if picture.mode == "CMYK" else picture.mode)
        frames = getattr(picture, "n_frames", 1)
        dtype, samples = _plain_png(path, frames) or (np.dtype(mode.typestr), len(mode.bands))
        sizes = {"z": frames, "y": picture.height, "x": picture.width, "s": samples}
        axes = "".join(letter for letter, size in sizes.items() if size > 1 or letter in "yx")
        across, down = (ruler(dpi and 1 / dpi, "inch") for dpi in picture.info.get("dpi", (0, 0)))
        palette = np.zeros((256, 3), np.uint8) if picture.mode == "P" else None
        if palette is not None:
            colours = np.reshape(picture.getpalette() or [], (-1, 3))
            palette[: len(colours)] = colours
    shape = tuple(sizes[letter] for letter in axes)
    rulers = tuple({"y": down, "x": across}.get(letter, Ruler()) for letter in axes)
    read = partial(_read, path, frames, samples)
    return Source(shape, dtype, read, axes, rulers, palette, truncated=_is_truncated(path))


def _open(path: Path) -> ImageFile.ImageFile:
    """Unlike `Image.open`, leaves the size limit to us: Pillow's is below that of real sections."""
    with path.open("rb") as file:
        first = file.read(1)
    plugins = {b"\x89": PngImagePlugin.PngImageFile, b"\xff": JpegImagePlugin.JpegImageFile}
    return plugins.get(first, BmpImagePlugin.BmpImageFile)(path)


def _plain_png(path: Path, frames: int) -> tuple[np.dtype, int] | None:
    """Type and samples of a PNG that is left to libpng, as Pillow cuts 16-bit colour to 8 bits."""
    with path.open("rb") as file:
        head = file.read(26)
    if frames > 1 or not head.startswith(b"\x89PNG") or head[24] < 8 or head[25] not in _PNG_SAMPLES:
        return None
    return np.dtype(f"uint{head[24]}"), _PNG_SAMPLES[head[25]]


def _is_truncated(path: Path) -> bool:
    with _open(path) as picture:
        if picture.format == "BMP":
            with path.open("rb") as file:
                return int.from_bytes(file.read(6)[2:], "little") > path.stat().st_size
        try:
            if picture.format == "JPEG":
                picture.draft("L", (1, 1))  # has no checksum, but decodes quickly at an eighth of its size
                picture.load()
            else:
                picture.verify()
        except (OSError, SyntaxError):
            return True
    return False


def _read(path: Path, frames: int, samples: int, index: Index) -> np.ndarray:
    stat = path.stat()
    pixels = _decode(path, frames, samples, (stat.st_ctime_ns, stat.st_mtime_ns, stat.st_size))
    return pixels[index].copy()


@lru_cache(maxsize=2)
def _decode(path: Path, frames: int, samples: int, version: tuple[int, ...]) -> np.ndarray:
    if _plain_png(path, frames):
        import imagecodecs

        # A transparent colour comes back as one more sample.
        pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        return pixels[..., :samples] if samples > 1 else pixels[..., 0]
    with _open(path) as picture:
        decoded = []
        for frame in range(frames):
            picture.seek(frame)
            decoded.append(np.asarray(picture.convert("RGB") if picture.mode == "CMYK" else picture))
    pixels = np.stack(decoded) if frames > 1 else decoded[0]
    return pixels.view(np.uint8) > 0 if pixels.dtype == bool else pixels  # Pillow stores True as 255
