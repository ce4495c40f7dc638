"""MRC, with the rows in the order in which they are stored."""

import warnings
from functools import partial
from pathlib import Path

import mrcfile
import numpy as np

from stc.errors import InputError
from stc.io.rulers import Ruler, ruler
from stc.io.source import Source, ends_early, read_raw

_IMOD_STAMP = 1146047817
_IMOD_SIGNED_BYTES, _IMOD_STANDARD_ORIGIN = 1, 4  # bits of its flags
_OTHER_MODES = {3: "a Fourier transform", 16: "colours", 101: "4-bit pixels"}  # mrcfile knows none of them


def open_source(path: Path) -> Source:
    # Microscopes often leave out the format's stamps, which the pixels do not depend on.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, header_only=True, permissive=True) as file,
    ):
        header, voxel = file.header, file.voxel_size
        is_compressed = type(file) is not mrcfile.mrcfile.MrcFile
    if is_compressed:
        raise InputError("is compressed. Unpack it with gunzip or bunzip2.")
    if int(header.mode) in _OTHER_MODES:
        raise InputError(
            f"holds {_OTHER_MODES[int(header.mode)]} (MRC mode {header.mode}), which cannot be read. "
            "Save it as 8-bit, 16-bit or float greyscale."
        )
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and _is_unsigned(header):
        dtype = np.dtype(np.uint8)
    shape = tuple(int(size) for size in (header.nz, header.ny, header.nx))
    shape = shape[1:] if shape[0] == 1 and header.ispg == 0 else shape
    offset = header.nbytes + int(header.nsymbt)
    rulers = _rulers(header, voxel)
    if header.ispg == 0 and header.mz <= 1 and voxel.z == voxel.x:  # a stack of images, which has no spacing
        rulers = (Ruler(), *rulers[1:])
    return Source(
        shape,
        dtype,
        partial(read_raw, path, offset, dtype, shape),
        axes="zyx"[-len(shape) :],
        rulers=rulers[-len(shape) :],
        copies_width=True,
        truncated=ends_early(path, offset, dtype, shape),
    )


def _imod_flags(header: np.recarray) -> int | None:
    """None unless IMOD wrote the file."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, count=2, offset=152)
    return int(flags) if stamp == _IMOD_STAMP else None


def _is_unsigned(header: np.recarray) -> bool:
    """Mode 0 is signed by the standard. IMOD has a flag for it, and others give it away by their range."""
    flags = _imod_flags(header)
    return bool(header.dmin >= 0 and header.dmax > 127) if flags is None else not flags & _IMOD_SIGNED_BYTES


def _rulers(header: np.recarray, voxel: np.recarray) -> tuple[Ruler, ...]:
    """The offset is the origin in angstroms or, where that is zero, the index of the first voxel."""
    flags = _imod_flags(header)
    sign = 1 if flags is None or flags & _IMOD_STANDARD_ORIGIN else -1  # IMOD subtracts its origin
    rulers = [ruler(voxel[axis], "angstrom", sign * header.origin[axis]) for axis in "zyx"]
    if any(each.start for each in rulers):
        return tuple(rulers)
    return tuple(map(Ruler.starting_at, rulers, (header.nzstart, header.nystart, header.nxstart)))
