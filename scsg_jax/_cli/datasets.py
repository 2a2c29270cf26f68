"""Classification data from what `--data` names."""

import codecs
import io
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scsg_jax._cli.files import DataError, read_bytes

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_PACKED = (".gz", ".bz2", ".xz")
_MOST_DENSE = 2**26  # entries up to which a LIBSVM file is made dense, however sparse it is


class Dataset(NamedTuple):
    name: str
    features: Any  # float32 (n, d), dense or SciPy CSR
    labels: np.ndarray  # int32 (n,), from 0 to K − 1

    @property
    def num_classes(self) -> int:
        return int(self.labels.max()) + 1


def load(source: str) -> Dataset:
    """Reads `digits`, `mnist`, a folder of IDX files, an .npz file or a LIBSVM file."""
    if source == "digits":
        from sklearn.datasets import load_digits

        features, labels = load_digits(return_X_y=True)
        return _dataset("digits", features / 16, labels)
    if source == "mnist":
        from scsg_jax._cli.download import fetch_mnist

        return _dataset("MNIST", *map(read_idx, fetch_mnist()))
    path = Path(source).expanduser()
    try:
        if path.is_dir():
            return _dataset(path.resolve().name, *map(read_idx, _idx_pair(path)))
        is_npz = path.suffix.lower() == ".npz"
        return _dataset(path.name, *(_read_npz(path) if is_npz else _read_libsvm(path)))
    except FileNotFoundError:
        raise DataError(f"{path} does not exist; see --help for what --data takes.") from None
    except OSError as error:
        raise DataError(f"cannot read {error.filename or path}: {error.strerror}.") from None


def read_idx(path: Path) -> np.ndarray:
    raw = read_bytes(path)
    if len(raw) < 4 or raw[:2] != b"\0\0" or raw[2] not in _IDX_TYPES or not raw[3]:
        raise DataError(f"{path} is not an IDX file: it does not start with an IDX header.")
    start, dtype = 4 + 4 * raw[3], np.dtype(_IDX_TYPES[raw[2]])
    shape = [int.from_bytes(raw[i : i + 4], "big") for i in range(4, start, 4)]
    expected = start + math.prod(shape) * dtype.itemsize
    if len(raw) != expected:
        problem = "truncated" if len(raw) < expected else "malformed"
        raise DataError(f"{path} is {problem}: it has {len(raw):,} bytes, but needs {expected:,}.")
    return np.frombuffer(raw, dtype, offset=start).reshape(shape)


def _idx_pair(folder: Path) -> list[Path]:
    """The images and the labels: the training pair, if there are several."""
    # Some tools unpack each file into a folder of its own name.
    files = [
        p for p in (*sorted(folder.iterdir()), *sorted(folder.glob("*ubyte*/*"))) if p.is_file()
    ]
    files = [p for p in files if re.search("idx|ubyte", p.name.lower()) and p.name[0] != "."]
    files = [p for p in files if "train" in p.name.lower()] or files
    pair = []
    for kind in ("images", "labels"):
        found = [p for p in files if kind in p.name.lower()]
        if len({_stem(p) for p in found}) != 1:
            have = ", ".join(p.name for p in found) or "none"
            raise DataError(
                f"{folder} needs one IDX file of {kind}, such as train-{kind}-idx…, but has {have}."
            )
        pair.append(min(found, key=lambda p: p.suffix.lower() in _PACKED))
    return pair


def _stem(path: Path) -> str:
    """What copies of a file share. Unpacking often turns `-idx3` into `.idx3`."""
    name = path.stem if path.suffix.lower() in _PACKED else path.name
    return re.sub(r"[-._]", "", name.lower())


def _read_npz(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise DataError(f"{path} is truncated, or is not an .npz archive.")
    try:
        with np.load(path, allow_pickle=False) as archive:
            if not {"X", "y"} <= set(archive.files):
                have = ", ".join(archive.files) or "nothing"
                raise DataError(f"{path} needs arrays named X and y, but holds {have}.")
            return archive["X"], archive["y"]
    except (EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{path} is damaged, or holds Python objects ({error}).") from None


def _decode(raw: bytes) -> str:
    """Text in the encoding that its byte-order mark names. Only comments go beyond ASCII."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    return raw.decode("utf-8-sig", "replace")


def _read_libsvm(path: Path) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    def parse(lines: list[str]) -> Any:
        return load_svmlight_file(io.BytesIO("\n".join(lines).encode()), dtype=np.float32)

    text = _decode(read_bytes(path)).replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    lines = re.split(r"\r\n|\r|\n", text)
    try:
        features, labels = parse(lines)
    except (ValueError, OverflowError) as error:
        low, high = 0, len(lines)  # the reader does not say where, so find the line by halving
        while high - low > 1:
            middle = (low + high) // 2
            try:
                parse(lines[low:middle])
                low = middle
            except (ValueError, OverflowError):
                high = middle
        raise DataError(
            f"{path}, line {low + 1}: {lines[low][:40]!a} is not in the LIBSVM format, "
            f"'label index:value ...' ({str(error)[:80]})."
        ) from None
    entries = math.prod(features.shape)
    dense = entries <= _MOST_DENSE or features.nnz > entries / 10
    return features.toarray() if dense else features, labels


def _dataset(name: str, features: Any, labels: np.ndarray) -> Dataset:
    """Checks the arrays, flattens images, scales bytes by 1/256 and numbers the classes from 0."""
    if features.ndim == 0 or labels.ndim == 0 or 0 in features.shape:
        raise DataError(f"{name} holds no examples.")
    if features.dtype.kind not in "biuf":
        raise DataError(
            f"{name} has features of dtype {features.dtype}; they must be real numbers."
        )
    if labels.size != len(labels) or len(labels) != features.shape[0]:
        raise DataError(
            f"{name} has {features.shape[0]:,} examples but labels of shape {labels.shape}; "
            "it needs one label for each."
        )
    scale = np.float32(1 / 256 if features.dtype == np.uint8 else 1)
    with np.errstate(over="ignore"):
        features = features.reshape(len(labels), -1).astype(np.float32) * scale
    if not np.isfinite(features if isinstance(features, np.ndarray) else features.data).all():
        raise DataError(f"{name} has a feature that is NaN or infinite; remove or fill it.")
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == labels.round())).all():
        raise DataError(f"{name} has labels that are not whole numbers; they must name classes.")
    classes, codes = np.unique(labels.ravel(), return_inverse=True)
    if len(classes) < 2:
        raise DataError(f"{name} has only one class; classification needs at least two.")
    return Dataset(name, features, codes.astype(np.int32))
