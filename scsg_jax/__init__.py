"""SCSG for JAX: minimise an average of many losses, often in less than one pass over them."""

from scsg_jax import losses, methods, penalties, theory
from scsg_jax._covariance.api import covariance
from scsg_jax._covariance.result import Covariance
from scsg_jax._data.keyed import with_keys
from scsg_jax._data.shard import shard
from scsg_jax._data.sources import RowSource
from scsg_jax._methods.amsvrg import amsvrg
from scsg_jax._methods.apcg import apcg
from scsg_jax._methods.apsdca import apsdca
from scsg_jax._methods.auto import auto
from scsg_jax._methods.catalyst import catalyst
from scsg_jax._methods.from_optax import from_optax
from scsg_jax._methods.katyusha import katyusha
from scsg_jax._methods.msvrg import msvrg
from scsg_jax._methods.saga import saga
from scsg_jax._methods.scsg import scsg, svrg
from scsg_jax._methods.sgd import sgd
from scsg_jax._methods.spdc import spdc
from scsg_jax._methods.svrg_plus_plus import svrg_plus_plus
from scsg_jax._solve.api import init, minimize, resume, step
from scsg_jax._solve.evaluate import evaluate
from scsg_jax._solve.result import History, Result
from scsg_jax._solve.structure import structure
from scsg_jax._state import State, Status
from scsg_jax._sweep.compare import Comparison, Curve, compare
from scsg_jax._sweep.sweep import Sweep, sweep
from scsg_jax._transform import TransformState, scsg_transform

__version__ = "0.3.0"

__all__ = [
    "Comparison",
    "Covariance",
    "Curve",
    "History",
    "Result",
    "RowSource",
    "State",
    "Status",
    "Sweep",
    "TransformState",
    "amsvrg",
    "apcg",
    "apsdca",
    "auto",
    "catalyst",
    "compare",
    "covariance",
    "evaluate",
    "from_optax",
    "init",
    "katyusha",
    "losses",
    "methods",
    "minimize",
    "msvrg",
    "penalties",
    "resume",
    "saga",
    "scsg",
    "scsg_transform",
    "sgd",
    "shard",
    "spdc",
    "step",
    "structure",
    "svrg",
    "svrg_plus_plus",
    "sweep",
    "theory",
    "with_keys",
]
