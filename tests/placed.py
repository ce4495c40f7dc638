"""A volume in each format that states a geometry.

Each writer takes a folder, bytes along z, y and x, the voxel in nm, the offset in voxels, and the order of
axes and the unit that it is to use where the format leaves a choice. It returns the path to open.
"""

import json

import h5py
import mrcfile
import numpy as np
import tifffile
import zarr

from tests import forms

UNITS = {"nm": 1, "um": 1e3, "angstrom": 0.1}
SPELT = {"nm": "nanometer", "um": "micrometer", "angstrom": "angstrom"}


def _listed(pixels, voxel, start, order, unit):
    """The array, its steps and its offset, in that order and unit."""
    axes = ["zyx".index(axis) for axis in order]
    steps = np.array(voxel)[axes] / UNITS[unit]
    return pixels.transpose(axes), steps.tolist(), (steps * np.array(start)[axes]).tolist()


def imagej(folder, pixels, voxel, start, order, unit):
    z, y, x = np.divide(voxel, UNITS[unit])
    origins = {f"{axis}origin": -each for axis, each in zip("zyx", start, strict=True)}
    metadata = {"axes": "ZYX", "unit": unit, "spacing": z, **origins}
    return forms.tiff(imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)(folder, pixels)


def _ome_xml(pixels, voxel, start, unit, data):
    symbol = {"nm": "nm", "um": "&#181;m", "angstrom": "&#197;"}[unit]
    rows = [*zip("ZYX", pixels.shape, np.divide(voxel, UNITS[unit]), start, strict=True)]
    sizes = " ".join(
        f'Size{a}="{n}" PhysicalSize{a}="{s}" PhysicalSize{a}Unit="{symbol}"' for a, n, s, _ in rows
    )
    place = " ".join(f'Position{a}="{s * at}" Position{a}Unit="{symbol}"' for a, _, s, at in rows)
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0">'
        f'<Pixels DimensionOrder="XYZCT" Type="uint8" SizeC="1" SizeT="1" {sizes}>{data}'
        f'<Plane TheZ="0" TheC="0" TheT="0" {place}/></Pixels></Image></OME>'
    )


def _described(path, pixels, xml):
    tifffile.imwrite(path, pixels, photometric="minisblack", description=xml, metadata=None, ome=False)
    return path


def ome_tiff(folder, pixels, voxel, start, order, unit):
    return _described(folder / "s.ome.tif", pixels, _ome_xml(pixels, voxel, start, unit, "<TiffData/>"))


def ome_set(folder, pixels, voxel, start, order, unit):
    """Two files whose names run against their order, and whose description lies in a third."""
    data = ""
    for name, first, part in (("c.ome.tif", 0, pixels[:2]), ("b.ome.tif", 2, pixels[2:])):
        data += f'<TiffData FirstZ="{first}" PlaneCount="{len(part)}"><UUID FileName="{name}"/></TiffData>'
        _described(
            folder / name,
            part,
            '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="set.companion.ome"/></OME>',
        )
    (folder / "set.companion.ome").write_text(_ome_xml(pixels, voxel, start, unit, data))
    return folder


def mrc(folder, pixels, voxel, start, order, unit):
    with mrcfile.new(folder / "s.mrc", pixels.view(np.int8), overwrite=True) as file:
        file.voxel_size, file.nstart = tuple(10 * step for step in voxel[::-1]), tuple(start[::-1])
        file.header.dmin, file.header.dmax = 0, 255
    return folder / "s.mrc"


def hdf5(folder, *geometry):
    (array, steps, offset), (*_, order, unit) = _listed(*geometry), geometry
    return forms.hdf5(axistags=forms.axistags(order), resolution=steps, offset=offset, units=unit)(
        folder, array
    )


def funlib(folder, *geometry):
    (array, steps, offset), (*_, order, unit) = _listed(*geometry), geometry
    attributes = {"voxel_size": steps, "offset": offset, "units": [unit] * 3, "axis_names": ["c^", *order]}
    zarr.create_array(folder / "s.zarr", data=array[None], attributes=attributes)
    return folder / "s.zarr"


def ome_zarr(folder, *geometry):
    (array, steps, offset), (*_, order, unit) = _listed(*geometry), geometry
    group = zarr.open_group(forms.placed_zarr(steps, offset, SPELT[unit])(folder, array))
    (multiscale,) = group.attrs["multiscales"]
    named = [each | {"name": name} for each, name in zip(multiscale["axes"], order, strict=True)]
    group.attrs["multiscales"] = [multiscale | {"axes": named}]
    return folder / "s.zarr"


def n5(folder, *geometry):
    (array, steps, offset), (*_, order, unit) = _listed(*geometry), geometry
    return forms.n5(resolution=steps[::-1], offset=offset[::-1], units=[unit] * 3, axes=[*order[::-1]])(
        folder, array
    )


def precomputed(folder, pixels, voxel, start, order, unit):
    path = forms.precomputed(offset=start[::-1])(folder, pixels)
    info = json.loads((path / "info").read_text())
    info["scales"] = [info["scales"][0] | {"resolution": voxel[::-1]}]
    (path / "info").write_text(json.dumps(info))
    return path


def bdv(folder, pixels, voxel, start, order, unit):
    with h5py.File(folder / "bdv.h5", "w") as file:
        file["s00/resolutions"], file["s00/subdivisions"] = [[1.0, 1, 1], [2, 2, 1]], [[32, 32, 4]] * 2
        file["t00000/s00/0/cells"], file["t00000/s00/1/cells"] = pixels.view(np.int8), pixels[:, ::2, ::2]
    steps = np.divide(voxel, UNITS[unit])[::-1]
    scaling, shift = np.c_[np.diag(steps), np.zeros(3)], np.c_[np.eye(3), steps * start[::-1]]
    transforms = "".join(
        f"<ViewTransform><affine>{' '.join(map(str, m.ravel()))}</affine></ViewTransform>"
        for m in (shift, scaling)
    )
    (folder / "bdv.xml").write_text(
        '<SpimData><SequenceDescription><ImageLoader format="bdv.hdf5"><hdf5>bdv.h5</hdf5></ImageLoader>'
        f"<ViewSetups><ViewSetup><id>0</id><voxelSize><unit>{unit}</unit>"
        f"<size>{' '.join(map(str, steps))}</size>"
        "</voxelSize></ViewSetup></ViewSetups></SequenceDescription><ViewRegistrations>"
        f'<ViewRegistration timepoint="0" setup="0">{transforms}</ViewRegistration>'
        "</ViewRegistrations></SpimData>"
    )
    return folder / "bdv.xml"


def webknossos(folder, pixels, voxel, start, order, unit):
    padded = np.pad(pixels, [(before, 9) for before in start])
    zarr.create_array(folder / "wk/color/1", data=_listed(padded, voxel, start, order, unit)[0][None])
    box = dict(zip(("depth", "height", "width"), pixels.shape, strict=True)) | {"topLeft": start[::-1]}
    level = {
        "mag": [1, 1, 1],
        "path": "./color/1",
        "axisOrder": {axis: n for n, axis in enumerate(f"c{order}")},
    }
    layer = {"name": "color", "category": "color", "dataFormat": "zarr3", "boundingBox": box, "mags": [level]}
    scale = {"factor": [step / UNITS[unit] for step in voxel[::-1]], "unit": SPELT[unit]}
    (folder / "wk/datasource-properties.json").write_text(json.dumps({"scale": scale, "dataLayers": [layer]}))
    return folder / "wk"


FORMS = {
    "imagej": imagej,
    "ome-tiff": ome_tiff,
    "ome-tiff-set": ome_set,
    "mrc": mrc,
    "hdf5": hdf5,
    "funlib": funlib,
    "ome-zarr": ome_zarr,
    "n5": n5,
    "precomputed": precomputed,
    "bdv": bdv,
    "webknossos": webknossos,
}
