"""How the time and memory of a model with looked-up effects grow with its rows and its levels.

Each fit is the default call on the `items` model, in a new process. The time is that of the second
call. The memory is by how much the process's peak has risen since the data was made.
"""

import jax

import scsg_jax as sj
from benchmarks.support.common import KEY, header, in_a_new_process, kilobytes, timed
from benchmarks.support.models import items
from benchmarks.support.results import Table, Tables

SIZES = (2_000_000, 50_000), (20_000_000, 50_000), (2_000_000, 500_000), (20_000_000, 500_000)


def fit(answers: int, people: int) -> tuple[float, float, float, str]:
    model = items(answers, people, people // 25)
    data, penalty = jax.device_put(model.data), sj.penalties.l2(1 / answers)
    loss, start, model = model.loss, model.start, None
    with open("/proc/self/clear_refs", "w") as file:  # forgets the peak so far
        file.write("5")
    before = kilobytes("VmRSS")
    for _ in range(2):
        seconds, result = timed(lambda: sj.minimize(loss, start, data, key=KEY, penalty=penalty))
    megabytes = (kilobytes("VmHWM") - before) / 1024
    return seconds, megabytes, float(result.passes), sj.Status(int(result.status)).name


def main() -> Tables:
    header("Rows and levels")
    table = Table("rows", "effects", "seconds", "megabytes", "passes", "status")
    for answers, people in SIZES:
        table.add(answers, people + people // 25, *in_a_new_process(fit, answers, people))
    return Tables(items=table)
