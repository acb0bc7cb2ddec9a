"""kill_sweep.py CONFIG OUT KILLS: kill a sweep at random moments of its work, and count the kills.

Each attempt is forked after the imports but before JAX starts, which saves most of its start-up.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

from ucbms_jax.simulation import block
from ucbms_jax.sweeps import run_sweep

config, out, kills = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
block._CALL_SECONDS = 0.002  # checkpoints then fall between snapshots too


def files():
    return {
        (entry.name, entry.inode()) for cell in out.glob("cells/*") for entry in os.scandir(cell)
    }


random.seed(0)
killed = 0
for _ in range(kills):
    before = files()
    if (child := os.fork()) == 0:
        run_sweep(config, out)
        os._exit(0)
    while files() == before:
        if os.waitpid(child, os.WNOHANG)[0]:
            sys.exit("the sweep ended before it was killed")
        time.sleep(0.002)
    time.sleep(random.uniform(0, 0.6 / kills))
    os.kill(child, signal.SIGKILL)
    killed += os.WIFSIGNALED(os.waitpid(child, 0)[1])
print(killed)
