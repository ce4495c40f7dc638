"""One section in every form in which users bring it. Each writer takes (folder, uint8 pixels) to a path."""

import gzip
import itertools
import json
import struct

import h5py
import imagecodecs
import mrcfile
import numpy as np
import tifffile
import zarr
from PIL import Image
from scipy import ndimage, spatial


def cells(seed=0, shape=(96, 112), size=20):
    """Voronoi cells: their ids without a gap, and a membrane mask about four pixels wide."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform((0, 0), shape, (shape[0] * shape[1] // size**2 + 2, 2))
    ids = spatial.KDTree(centres).query(np.indices(shape).transpose(1, 2, 0))[1] + 1
    return ids, ndimage.maximum_filter(ids, 4) != ndimage.minimum_filter(ids, 4)


def section(seed=0, shape=(96, 112)):
    grey = 170 - 110 * ndimage.gaussian_filter(cells(seed, shape)[1] * 1.0, 1)
    return (grey + np.random.default_rng(seed).normal(0, 12, shape)).clip(1, 254).astype(np.uint8)


def membrane_map(seed=0, shape=(96, 112)):
    """Confident, with exact zeros inside the cells."""
    return np.rint(255 * ndimage.gaussian_filter(cells(seed, shape)[1] * 1.0, 0.8)).astype(np.uint8)


def axistags(axes):
    return json.dumps({"axes": [{"key": key, "resolution": 0} for key in axes]})


def same(pixels):
    return pixels


def tiff(change=same, name="s.tif", **options):
    def write(folder, pixels):
        tifffile.imwrite(folder / name, change(pixels), **options)
        return folder / name

    return write


def picture(change=same, name="s.png", mode=None, **options):
    def write(folder, pixels):
        image = Image.fromarray(change(pixels))
        (image.convert(mode) if mode else image).save(folder / name, **options)
        return folder / name

    return write


def hdf5(change=same, inner="volumes/raw", named=False, **attributes):
    def write(folder, pixels):
        with h5py.File(folder / "s.h5", "w") as file:
            file.create_dataset(inner, data=change(pixels), compression="gzip").attrs.update(attributes)
            file["transform"] = np.eye(4)
            if named:
                file["other"] = np.zeros((20, 20))
        return folder / "s.h5" / inner if named else folder / "s.h5"

    return write


def mrc(change=same, angstrom=0, extended=0):
    def write(folder, pixels):
        with mrcfile.new(folder / "s.mrc", change(pixels)) as file:
            file.voxel_size = angstrom
            file.set_extended_header(np.zeros(extended, "V1"))
        return folder / "s.mrc"

    return write


def npy(change=same):
    def write(folder, pixels):
        np.save(folder / "s.npy", change(pixels))
        return folder / "s.npy"

    return write


def plain_zarr(version):
    def write(folder, pixels):
        zarr.create_array(folder / "s.zarr", data=pixels, chunks=(64,) * pixels.ndim, zarr_format=version)
        return folder / "s.zarr"

    return write


def ome_zarr(version, level=""):
    """Two levels, of 5 and 10 nm, and a label image."""

    def write(folder, pixels):
        group = zarr.open_group(folder / "s.zarr", mode="w", zarr_format=version)
        pixels = pixels.reshape(1, 1, -1, *pixels.shape[-2:])
        group.create_array("0", data=pixels)
        group.create_array("1", data=pixels[..., ::2, ::2])
        group.create_array("labels/cells/0", data=pixels // 64)
        axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
        levels = [
            {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 0.05, s, s]}]}
            for i, s in enumerate((0.005, 0.01))
        ]
        metadata = {"multiscales": [{"axes": axes, "datasets": levels}]}
        group.attrs.update({"ome": metadata} if version == 3 else metadata)
        return folder / "s.zarr" / level

    return write


def _chunks(pixels, sides):
    """The corner and the pixels of each chunk, both in NumPy's order."""
    for corner in itertools.product(*map(range, [0] * pixels.ndim, pixels.shape, sides)):
        yield corner, pixels[tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))]


def n5(inner="raw/s0", group=None, **attributes):
    """Laid out by the format's specification, without a library. `group` holds the parent's attributes."""

    def write(folder, pixels):
        array, sides = folder / "s.n5" / inner, (2, 40, 64)[-pixels.ndim :]
        for corner, chunk in _chunks(pixels, sides):
            file = array.joinpath(
                *(str(at // side) for at, side in zip(corner[::-1], sides[::-1], strict=True))
            )
            file.parent.mkdir(parents=True, exist_ok=True)
            header = struct.pack(f">HH{chunk.ndim}I", 0, chunk.ndim, *chunk.shape[::-1])
            file.write_bytes(header + gzip.compress(chunk.astype(chunk.dtype.newbyteorder(">")).tobytes()))
        layout = {"dimensions": pixels.shape[::-1], "blockSize": sides[::-1], "dataType": pixels.dtype.name}
        layout["compression"] = {"type": "gzip", "level": -1, "useZlib": False}
        (array / "attributes.json").write_text(json.dumps(layout | attributes))
        (folder / "s.n5/attributes.json").write_text('{"n5": "4.0.0"}')
        if group:
            (array.parent / "attributes.json").write_text(json.dumps(group))
        return folder / "s.n5"

    return write


def precomputed(suffix=".gz", pack=gzip.compress, offset=(0, 0, 0)):
    """Levels of 5 and 10 nm with sections 40 nm apart, as CloudVolume leaves them. `offset` is x, y, z."""

    def write(folder, pixels):
        pixels, scales = pixels.reshape(-1, *pixels.shape[-2:]), []
        for step in (1, 2):
            level, key = pixels[:, ::step, ::step], f"{5 * step}_{5 * step}_40"
            shift = [offset[0] // step, offset[1] // step, offset[2]]
            (folder / "s" / key).mkdir(parents=True)
            for corner, chunk in _chunks(level, (2, 40, 64)):
                starts = np.add(corner[::-1], shift)
                name = "_".join(f"{a}-{a + n}" for a, n in zip(starts, chunk.shape[::-1], strict=True))
                (folder / "s" / key / f"{name}{suffix}").write_bytes(pack(chunk.tobytes()))
            scale = {"key": key, "size": level.shape[::-1], "resolution": [5 * step, 5 * step, 40]}
            scales.append(scale | {"voxel_offset": shift, "chunk_sizes": [[64, 40, 2]], "encoding": "raw"})
        info = {"type": "image", "data_type": pixels.dtype.name, "num_channels": 1, "scales": scales}
        (folder / "s/info").write_text(json.dumps(info))
        return folder / "s"

    return write


def placed_zarr(scale, translation, unit="nanometer"):
    def write(folder, pixels):
        steps = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
        axes = [{"name": name, "type": "space", "unit": unit} for name in "zyx"[-pixels.ndim :]]
        level = {"path": "0", "coordinateTransformations": steps}
        multiscale = {"version": "0.4", "axes": axes, "datasets": [level]}
        group = zarr.create_group(folder / "s.zarr", zarr_format=2, attributes={"multiscales": [multiscale]})
        group.create_array("0", data=pixels)
        return folder / "s.zarr"

    return write


def palette_png(folder, pixels):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    image = Image.fromarray(np.argsort(order).astype(np.uint8)[pixels])
    image.putpalette(np.repeat(order, 3).tobytes())
    image.save(folder / "s.png")
    return folder / "s.png"


def deep_colour_png(folder, pixels):
    (folder / "s.png").write_bytes(imagecodecs.png_encode(rgb(pixels).astype(np.uint16) * 16))
    return folder / "s.png"


def with_thumbnail(folder, pixels):
    with tifffile.TiffWriter(folder / "s.tif") as file:
        file.write(pixels[::7, ::7], subfiletype=1, metadata=None)
        file.write(pixels, metadata=None)
    return folder / "s.tif"


def page_by_page(folder, pixels):
    for page in pixels:
        tifffile.imwrite(folder / "s.tif", page, append=True)
    return folder / "s.tif"


def pillow_pages(name):
    def write(folder, pixels):
        first, *others = map(Image.fromarray, pixels)
        first.save(folder / name, save_all=True, append_images=others)
        return folder / name

    return write


def rgb(pixels):
    return np.stack([pixels] * 3, axis=-1)


def signed(pixels):
    return (pixels.astype(np.int16) - 128).astype(np.int8)


def classes(pixels, axis=-1):
    return np.stack([1 - pixels / 255, pixels / 255], axis=axis).astype(np.float32)


REVERSED_GREYS = np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))

IMAGES = {
    "png": picture(),
    "png 16-bit": picture(lambda p: p.astype(np.uint16) * 257),
    "png 12 bits in 16, colour": deep_colour_png,
    "png rgb": picture(mode="RGB"),
    "png rgba": picture(mode="RGBA"),
    "png grey with alpha": picture(mode="LA"),
    "png with a transparent grey": picture(transparency=7),
    "png palette": palette_png,
    "png at 300 dpi": picture(dpi=(300, 300)),
    "bmp": picture(name="s.bmp"),
    "tiff in capitals": tiff(name="S.TIF"),
    "tiff called png": tiff(name="s.png"),
    "tiff imagej": tiff(imagej=True),
    "tiff ome": tiff(name="s.ome.tif"),
    "tiff big, tiled": tiff(bigtiff=True, tile=(32, 48), compression="zlib"),
    "tiff tiled, uncompressed": tiff(tile=(32, 32)),
    "tiff lzw strips": tiff(compression="lzw", predictor=True, rowsperstrip=13),
    "tiff big-endian 12 bits": tiff(lambda p: p.astype(np.uint16) * 16, byteorder=">"),
    "tiff big-endian lzw": tiff(lambda p: p.astype(np.uint16) * 16, byteorder=">", compression="lzw"),
    "tiff signed": tiff(lambda p: p.astype(np.int16) * 100 - 9000),
    "tiff float 0-1": tiff(lambda p: (p / 255).astype(np.float32)),
    "tiff float 0-255": tiff(lambda p: p.astype(np.float64)),
    "tiff white is zero": tiff(lambda p: 255 - p, photometric="miniswhite"),
    "tiff palette": tiff(lambda p: 255 - p, photometric="palette", colormap=REVERSED_GREYS),
    "tiff rgb": tiff(rgb, photometric="rgb", compression="zlib"),
    "tiff rgb in planes": tiff(lambda p: np.stack([p] * 3), photometric="rgb", tile=(32, 32)),
    "tiff grey with alpha": picture(name="s.tif", mode="LA"),
    "tiff with a thumbnail": with_thumbnail,
    "mrc signed bytes": mrc(signed),
    "mrc unsigned bytes called signed": mrc(lambda p: p.view(np.int8)),
    "mrc float, extended header": mrc(lambda p: p.astype(np.float32) - 100, extended=100),
    "hdf5 only image": hdf5(),
    "hdf5 named": hdf5(named=True),
    "hdf5 xyc": hdf5(lambda p: p.T[..., None], axistags=axistags("xyc")),
    "zarr 2": plain_zarr(2),
    "zarr 3": plain_zarr(3),
    "npy": npy(),
    "npy fortran big-endian": npy(lambda p: np.asfortranarray(p.astype(">i4") + 10**6)),
    "npy rgb": npy(rgb),
}

STACKS = {
    "tiff bare": tiff(photometric="minisblack"),
    "tiff bare, compressed": tiff(photometric="minisblack", compression="zlib", rowsperstrip=20),
    "tiff saved as colour planes": tiff(photometric="rgb", planarconfig="separate"),
    "tiff imagej": tiff(imagej=True, metadata={"axes": "ZYX"}),
    "tiff imagej without axes": tiff(imagej=True),
    "tiff imagej with one page header": tiff(imagej=True, truncate=True, metadata={"axes": "TYX"}),
    "tiff ome": tiff(ome=True, photometric="minisblack", tile=(32, 32), compression="zstd"),
    "tiff rgb pages": tiff(rgb, photometric="rgb"),
    "tiff page by page": page_by_page,
    "tiff from pillow": pillow_pages("s.tif"),
    "png animated": pillow_pages("s.png"),
    "mrc": mrc(signed),
    "hdf5 zyxc": hdf5(lambda p: p[..., None]),
    "hdf5 tagged xyz": hdf5(lambda p: p.T, axistags=axistags("xyz")),
    "zarr": plain_zarr(3),
    "ome-zarr 0.4": ome_zarr(2),
    "ome-zarr 0.5": ome_zarr(3),
    "npy": npy(),
}

MAPS = {
    "uint8": picture(),
    "uint16": tiff(lambda p: p.astype(np.uint16) * 257),
    "float32": tiff(lambda p: p * np.float32(1 / 255)),
    "float64": npy(lambda p: p / 255),
    "rgba": picture(mode="RGBA"),
    "grey with alpha": picture(mode="LA"),
    "palette": palette_png,
    "mrc signed bytes": mrc(signed),
    "tiff yxc": tiff(classes),
    "tiff yxc compressed": tiff(classes, compression="zlib"),
    "tiff cyx": tiff(lambda p: classes(p, 0)),
    "tiff imagej cyx": tiff(lambda p: classes(p, 0), imagej=True),
    "tiff membrane first": tiff(lambda p: np.stack([p, 255 - p], -1), planarconfig="contig"),
    "ilastik yxc": hdf5(classes, "exported_data", axistags=axistags("yxc")),
    "ilastik cxy": hdf5(lambda p: classes(p).T, "exported_data", axistags=axistags("cxy")),
    "ilastik txcy": hdf5(lambda p: classes(p.T, 1)[None], "exported_data", axistags=axistags("txcy")),
}
