"""MNIST, downloaded once and checked."""

import logging
import os
from pathlib import Path
from typing import Any

import pooch

from scsg_jax._cli.files import DataError, read_bytes

MIRROR = "https://storage.googleapis.com/cvdf-datasets/mnist/"
# The MD5 sums of the unpacked files, which do not depend on how a mirror compressed them.
CHECKSUMS = {
    "train-images-idx3-ubyte": "6bbc9ace898e44ae57da46a324031adb",
    "train-labels-idx1-ubyte": "a25bea736e30d166cdddb491f175f624",
}


def _download_unpacked(url: str, output_file: str, owner: Any, **_: Any) -> None:
    pooch.HTTPDownloader(timeout=30)(url, output_file, owner)
    Path(output_file).write_bytes(read_bytes(Path(output_file)))


def fetch_mnist() -> list[Path]:
    """The images and the labels. A cached file that fails its checksum is fetched again."""
    mirror = os.environ.get("SCSG_JAX_MNIST_URL", MIRROR).rstrip("/")
    cache = Path(os.environ.get("SCSG_JAX_CACHE") or pooch.os_cache("scsg_jax"))
    pooch.get_logger().setLevel(logging.WARNING)
    paths = []
    for name, checksum in CHECKSUMS.items():
        url = f"{mirror}/{name}.gz"
        try:
            paths.append(
                pooch.retrieve(url, f"md5:{checksum}", name, cache, None, _download_unpacked)
            )
        except OSError as error:
            raise DataError(
                f"cannot download {url} to {cache} ({type(error).__name__}); check the network, "
                "set SCSG_JAX_MNIST_URL to a mirror, or give --data a folder of IDX files."
            ) from None
        except (DataError, ValueError):
            raise DataError(
                f"{url} is damaged or fails its checksum; try again, or set SCSG_JAX_MNIST_URL "
                "to another mirror."
            ) from None
    return [Path(path) for path in paths]
