"""One of two processes: `distributed_worker.py PORT RANK FOLDER [pause]`."""

import sys
import time

import jax

port, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(
    coordinator_address=f"127.0.0.1:{port}",
    coordinator_bind_address=f"127.0.0.1:{port}",
    num_processes=2,
    process_id=rank,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)

import numpy as np  # noqa: E402
import orbax.checkpoint as ocp  # noqa: E402
from common import KEY, START, A, Y, loss  # noqa: E402

import scsg_jax as sj  # noqa: E402

mine = slice(0, 120) if rank == 0 else slice(120, None)
data, method = sj.shard((A[mine], Y[mine])), sj.scsg(0.01, 20)
options = ocp.CheckpointManagerOptions(enable_async_checkpointing=False)
manager = ocp.CheckpointManager(folder, options=options)
first = state = sj.init(loss, START, data, method, key=KEY)
if manager.latest_step() is not None:
    state = manager.restore(manager.latest_step(), args=ocp.args.StandardRestore(first))
print("from stage", int(state.num_stages), flush=True)


def save(state):
    manager.save(int(state.num_stages), args=ocp.args.StandardSave(state))
    if "pause" in sys.argv:
        print("saved", flush=True)
        time.sleep(100)


resumed = sj.resume(loss, state, data, method, num_stages=60, callback=save)
unbroken = sj.resume(loss, first, data, method, num_stages=60)
for result in (resumed, unbroken):
    print("result", np.asarray(result.params).tobytes().hex(), flush=True)
