"""The size of a voxel, and what follows from it."""

ISOTROPIC = 1.5  # the ratio of a voxel's thickness and width, either way, up to which it counts as a cube
NEAR_ENOUGH = 1.26  # the refiner has learnt from voxels within this factor of its own

Voxel = tuple[float, float, float]  # nm along z, y and x


def is_isotropic(thickness: float | None, pixel_size: float | None) -> bool:
    """Tells whether a voxel counts as a cube. Both of its sizes must be stated."""
    return bool(thickness and pixel_size and 1 / ISOTROPIC <= thickness / pixel_size <= ISOTROPIC)


def zooms_for(voxel: Voxel, size: float) -> list[float]:
    """Returns for each axis how many of a model's voxels of that size lie in one of the input."""
    return [1.0 if 1 / NEAR_ENOUGH <= own / size <= NEAR_ENOUGH else own / size for own in voxel]
