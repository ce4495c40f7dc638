"""Formats that labs have and that are not read here, each with a way to convert it."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Unsupported:
    name: str
    way_out: str
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()  # first bytes, where they are distinct enough to go by

    def refusal(self) -> str:
        return f"is {self.name}, which is not read here. {self.way_out}"


_FIJI = "Convert it in Fiji: open it with Bio-Formats, and save it as TIFF."
_RSCIIO = "Convert it with HyperSpy: hyperspy.api.load(FILE).save('out.tif')."
_DM2MRC = "Convert it with IMOD (dm2mrc *.dm4 stack.mrc), or open it in Fiji and save it as TIFF."
_WEBKNOSSOS = "Convert it to TIFF with the webknossos package: webknossos export-as-tiff."
_CUBES = "Convert it with the knossos_utils package: load it as a KnossosDataset, and save the array as .npy."
_DAT2HDF5 = "Convert Janelia's with dat2hdf5 of jeiss-convert, and others in Fiji: File > Import > Raw."
_RAW = "Convert it in Fiji: File > Import > Raw, and save it as TIFF."
_PICTURE = "Convert it to PNG or TIFF, as with ImageMagick: magick FILE out.tif."

WKW = Unsupported("webKnossos WKW", _WEBKNOSSOS, (".wkw",), (b"WKW\x01",))
_KNOSSOS = Unsupported("a KNOSSOS data set", _CUBES, ("knossos.conf", ".k.conf", ".k.toml"))
# The first match counts, so .nii.gz and .tar.gz stand before .gz.
FOREIGN = (
    Unsupported("Gatan DigitalMicrograph (DM3, DM4)", _DM2MRC, (".dm3", ".dm4")),
    Unsupported("Gatan DigitalMicrograph (DM5)", "Convert it to TIFF in DigitalMicrograph.", (".dm5",)),
    Unsupported("FEI TIA (SER, EMI)", _RSCIIO, (".ser", ".emi")),
    Unsupported("Velox or Berkeley EMD", _RSCIIO, (".emd",)),
    Unsupported("Zeiss CZI", _FIJI, (".czi",), (b"ZISRAWFILE",)),
    Unsupported("Nikon ND2", _FIJI, (".nd2",)),
    Unsupported("Leica LIF", _FIJI, (".lif",)),
    Unsupported("Olympus OIB, OIR or VSI", _FIJI, (".oib", ".oif", ".oir", ".vsi")),
    Unsupported("Imaris IMS", _FIJI, (".ims",)),
    Unsupported("NIfTI", _FIJI, (".nii", ".nii.gz")),
    Unsupported("NRRD", _FIJI, (".nrrd", ".nhdr"), (b"NRRD000",)),
    Unsupported("DICOM", _FIJI, (".dcm",)),
    Unsupported("Amira", _FIJI, (".am", ".amiramesh"), (b"# AmiraMesh", b"# Avizo")),
    Unsupported("MetaImage", "Convert it in Fiji: open it, and save it as TIFF.", (".mha", ".mhd")),
    Unsupported(
        "JPEG 2000", _FIJI, (".jp2", ".j2k", ".jpx", ".jpf"), (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51")
    ),
    Unsupported("GIF, WebP or PGM", _PICTURE, (".gif", ".webp", ".pgm", ".ppm"), (b"GIF8",)),
    WKW,
    _KNOSSOS,
    Unsupported("FIB-SEM .dat or other raw data", _DAT2HDF5, (".dat",)),
    Unsupported("raw data without a header", _RAW, (".raw", ".vol")),
    Unsupported("a NumPy archive", "Unpack it with unzip, and give the .npy file inside.", (".npz",)),
    Unsupported("a zip archive", "Unpack it with unzip.", (".zip", ".ozx"), (b"PK\x03\x04",)),
    Unsupported(
        "a tar archive", "Unpack it with tar -xf.", (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
    ),
    Unsupported("a 7z or RAR archive", "Unpack it with 7z x.", (".7z", ".rar")),
    Unsupported("packed with gzip", "Unpack it with gunzip.", (".gz",), (b"\x1f\x8b\x08",)),
    Unsupported("packed with bzip2", "Unpack it with bunzip2.", (".bz2",), (b"BZh",)),
    Unsupported("packed with xz", "Unpack it with unxz.", (".xz",), (b"\xfd7zXZ",)),
    Unsupported("packed with Zstandard", "Unpack it with unzstd.", (".zst",)),
)


def foreign_file(path: Path, head: bytes = b"") -> Unsupported | None:
    """By the file's name, or else by its first bytes."""
    by_name = (each for each in FOREIGN if path.name.lower().endswith(each.suffixes))
    return next(by_name, None) or next((each for each in FOREIGN if head.startswith(each.magic)), None)


def foreign_folder(folder: Path) -> Unsupported | None:
    """Both formats keep a file of settings in the folder of each level, at most two folders down."""
    for foreign, pattern in (
        (WKW, "header.wkw"),
        (_KNOSSOS, "knossos.conf"),
        (_KNOSSOS, "*.k.[ct]o[nm][fl]"),
    ):
        if any(next(folder.glob("*/" * depth + pattern), None) for depth in range(3)):
            return foreign
    return None
