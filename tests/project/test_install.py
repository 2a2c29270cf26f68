"""The package as users get it, running the main job outside the checkout."""

import csv
import shutil
import subprocess

import numpy as np
import pytest
from common import QUICK_COMPILE, ROOT, A, Y, python
from matplotlib import image

pytestmark = pytest.mark.outside
OFFLINE = "--quiet", "--no-deps", "--no-index", "--no-build-isolation"


def run_installed(site, cwd, *arguments):
    where = python("-c", "import scsg_jax; print(scsg_jax.__file__)", cwd=cwd, PYTHONPATH=str(site))
    assert where.stdout.startswith(str(site)) and (site / "scsg_jax/py.typed").exists()
    # The two runs compile the same programs, so the second finds them here.
    cache = QUICK_COMPILE | {"JAX_COMPILATION_CACHE_DIR": str(cwd / "cache")}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    flags = "--data", "two.npz", "--seeds", 2, "--passes", 4
    return python(*arguments, *flags, cwd=cwd, PYTHONPATH=str(site), **cache)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    folder = tmp_path_factory.mktemp("elsewhere")
    np.savez(folder / "two.npz", X=A, y=np.sign(Y + 5 * np.cos(np.arange(len(Y)))))
    return folder


def rows(folder):
    with open(folder / "experiment.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_the_wheel_runs_the_experiment(elsewhere, tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    site = tmp_path / "site"
    python("-m", "pip", "install", *OFFLINE, "--target", site, *tmp_path.glob("*.whl"))
    assert list(site.glob("*.dist-info/licenses/LICENSE"))
    done = run_installed(site, elsewhere, site / "bin/scsg-jax")
    assert "SCSGNewFixN, B = 0.25n" in done.stdout and "17/17" in done.stderr
    assert image.imread(elsewhere / "scsg-results/experiment.png").std() > 0.05

    table = rows(elsewhere / "scsg-results")
    columns = "method,batch_size,step_size,passes,mean_log10_grad_norm_sq,stderr"
    assert list(table[0]) == columns.split(",") and len(table) == 17 * 21
    assert {row["batch_size"] for row in table} == {"2", "10", "51", ""}
    labels = np.load(elsewhere / "two.npz")["y"] > 0
    gradient = (0.5 - labels) @ np.column_stack([A, np.ones(len(A))]) / len(A)
    logs = np.array([float(row["mean_log10_grad_norm_sq"]) for row in table]).reshape(17, 21)
    np.testing.assert_allclose(logs[:, 0], np.log10(gradient @ gradient), atol=1e-4)
    assert (logs[:, -1] < logs[:, 0] - 0.3).all()


def test_an_install_from_git_runs_it_with_the_rivals(elsewhere, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "scsg_jax", source / "scsg_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in ("init -q", "add .", "commit -qm test"):
        subprocess.run([*git, *command.split()], cwd=source, check=True)
    python("-m", "pip", "install", *OFFLINE, "--target", site, f"git+{source.as_uri()}")
    run_installed(site, elsewhere, "-m", "scsg_jax", "--rivals", "--quiet", "--output", "rivals")
    rivals = {"SAGA", "SVRG++", "Katyusha", "MSVRG", "AMSVRG", "Catalyst"}
    assert rivals < {row["method"] for row in rows(elsewhere / "rivals")}
