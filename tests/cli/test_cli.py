"""The command: the data that it reads, and its errors. `test_install.py` runs the experiment."""

import bz2
import functools
import gzip
import hashlib
import http.server
import lzma
import threading

import numpy as np
import pytest

from scsg_jax._cli import datasets, download
from scsg_jax._cli.main import main

IMAGES = np.arange(24, dtype=np.uint8).reshape(4, 2, 3)
LABELS = np.array([3, 1, 3, 7], np.uint8)
LIBSVM = "+1 1:0.5 3:2\n-1 2:1e-1\n+1 1:1 2:2 3:3\n"


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()


def write_idx(folder, images=None, suffix="", pack=bytes):
    (folder / f"train-images-idx3-ubyte{suffix}").write_bytes(pack(images or idx(IMAGES)))
    (folder / f"train-labels-idx1-ubyte{suffix}").write_bytes(pack(idx(LABELS)))
    return folder


def assert_images(dataset):
    np.testing.assert_array_equal(dataset.features, IMAGES.reshape(4, 6) / 256)
    assert dataset.labels.tolist() == [1, 0, 1, 2]


@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress), (".gz", bytes)])
def test_idx_folder(tmp_path, suffix, pack):
    (tmp_path / "t10k-images-idx3-ubyte").write_bytes(idx(IMAGES[:2]))
    assert_images(datasets.load(str(write_idx(tmp_path, None, suffix, pack))))


@pytest.mark.parametrize("copy", ["train-{}-idx{}-ubyte", "train-{}.idx{}-ubyte", "{0}/{0}"])
def test_idx_folder_with_packed_and_unpacked_copies(tmp_path, copy):
    write_idx(tmp_path, None, ".gz", gzip.compress)
    for kind, array in (("images", IMAGES), ("labels", LABELS)):
        name = f"train-{kind}-idx{array.ndim}-ubyte" if "/" in copy else kind
        path = tmp_path / copy.format(name, array.ndim)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(idx(array))
    assert_images(datasets.load(str(tmp_path)))


def test_npz(tmp_path):
    np.savez(tmp_path / "d.npz", X=IMAGES, y=np.array([["b"], ["a"], ["b"], ["c"]]))
    assert_images(datasets.load(str(tmp_path / "d.npz")))


@pytest.mark.parametrize(
    "raw",
    [
        LIBSVM.encode(),
        LIBSVM.replace("\n", "\r\n").encode("utf-8-sig"),
        LIBSVM.replace("\n", "\r").encode("utf-16"),
        ("# café\n\n" + LIBSVM.replace("\n", " # note\n  \n")).encode("cp1252"),
        LIBSVM.replace("+1", "2").replace("-1 ", "1\t").strip().encode(),
        bz2.compress(LIBSVM.encode()),
        lzma.compress(LIBSVM.encode()),
    ],
)
def test_libsvm_as_people_save_it(tmp_path, raw):
    (tmp_path / "d.txt").write_bytes(raw)
    dataset = datasets.load(str(tmp_path / "d.txt"))
    np.testing.assert_allclose(dataset.features, [[0.5, 0, 2], [0, 0.1, 0], [1, 2, 3]])
    assert dataset.labels.tolist() == [1, 0, 1]


def file(folder, name, raw):
    (folder / name).write_bytes(raw)
    return folder / name


def npz(folder, **arrays):
    np.savez(folder / "d.npz", **arrays)
    return folder / "d.npz"


BAD_DATA = {
    "does not exist": lambda f: f / "absent.npz",
    "needs one IDX file of images": lambda f: f,
    "is truncated: it has 39 bytes": lambda f: write_idx(f, idx(IMAGES)[:-1]),
    "truncated or damaged": lambda f: write_idx(f, gzip.compress(idx(IMAGES))[:-9]),
    "is truncated or damaged": lambda f: file(f, "d.xz", lzma.compress(LIBSVM.encode())[:-9]),
    "not an IDX file": lambda f: write_idx(f, b"<html>"),
    "3 examples but labels": lambda f: write_idx(f, idx(IMAGES[:3])),
    "not an .npz archive": lambda f: file(f, "d.npz", b"PK\x03\x04"),
    "named X and y, but holds x": lambda f: npz(f, x=IMAGES),
    "Python objects": lambda f: npz(f, X=IMAGES.astype(object), y=LABELS),
    "NaN or infinite": lambda f: npz(f, X=IMAGES * np.nan, y=LABELS),
    "not whole numbers": lambda f: npz(f, X=IMAGES, y=LABELS / 2),
    "only one class": lambda f: npz(f, X=IMAGES, y=LABELS * 0),
    "line 4: '-1 1:'": lambda f: file(f, "d.txt", f"{LIBSVM}-1 1:".encode()),
    "line 1: 'a,b": lambda f: file(f, "d.csv", b"a,b\n1,2\n"),
    "holds no examples": lambda f: file(f, "d.txt", b""),
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_gives_one_line_and_touches_nothing(message, tmp_path, capsys):
    code = main(["--data", str(BAD_DATA[message](tmp_path)), "--output", str(tmp_path / "out")])
    error = capsys.readouterr().err
    assert code == 1 and message in error and error.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_bad_flags(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--seeds", "0"])
    assert capsys.readouterr().err.count("\n") == 1
    assert main(["--output", str(file(tmp_path, "taken", b"mine"))]) == 1
    assert "cannot write to" in capsys.readouterr().err


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback in place of the real mirror. Gives its folder and its requests."""
    requests, folder = [], tmp_path / "mirror"
    folder.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("SCSG_JAX_MNIST_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("SCSG_JAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield folder, requests
    server.shutdown()
    server.server_close()


def test_download_checks_and_caches(mirror, tmp_path, monkeypatch):
    folder, requests = mirror
    with pytest.raises(datasets.DataError, match="cannot download"):
        datasets.load("mnist")
    write_idx(folder, None, ".gz", gzip.compress)
    with pytest.raises(datasets.DataError, match="fails its checksum"):
        datasets.load("mnist")

    sums = [hashlib.md5(idx(array)).hexdigest() for array in (IMAGES, LABELS)]
    monkeypatch.setattr(download, "CHECKSUMS", dict(zip(download.CHECKSUMS, sums, strict=True)))
    assert_images(datasets.load("mnist"))
    requests.clear()
    assert_images(datasets.load("mnist"))
    assert not requests
    (tmp_path / "cache/train-labels-idx1-ubyte").write_bytes(b"spoilt")
    assert_images(datasets.load("mnist"))
    assert len(requests) == 1


def test_real_mnist_passes_the_checksums(mirror, mnist_folder):
    for path in mnist_folder.glob("train-*.gz"):
        (mirror[0] / path.name).symlink_to(path.resolve())
    assert datasets.load("mnist").features.shape == (60_000, 784)
