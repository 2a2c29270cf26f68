import os
from pathlib import Path

import jax
import pytest

# Most of the suite's time is compilation, and most of that is optimising code that runs briefly.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for child processes
jax.config.update("jax_disable_most_optimizations", True)
# Modules, workers and later runs share programs. The key holds all that a program depends on.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache/jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def optimised():
    """Compiles as for a user: for a long computation, or for a test of what the compiler does."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def mnist_folder():
    folder = os.environ.get("SCSG_JAX_MNIST")
    if not folder:
        pytest.skip("set SCSG_JAX_MNIST to a folder with MNIST's IDX files")
    return Path(folder)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that gains the name of each function compiled from now on."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of compiled kernels would exhaust the memory mappings that a process may have."""
    yield
    jax.clear_caches()
