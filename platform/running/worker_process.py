"""What a local worker runs. It ends with its pipes, and so with the command, even after kill -9.

As a program it takes the arguments of `work`, with the first two pipes as its standard streams.
"""

import gc
import os
import pickle
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO, NoReturn

import numpy as np

from pwavedb.analysis.context import Context
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.windows import Window
from pwavedb.platform.recording import Channel
from pwavedb.platform.running.memory import reuse_freed_memory
from pwavedb.platform.running.shared_memory import map_memory, receive
from pwavedb.platform.running.tasks import Job, Piece, Task, TaskResult, run_task

ACCEPTED = b"+"


def work(count: int, descriptors: Sequence[int]) -> NoReturn:
    """`descriptors` are each worker's pipes for tasks and replies, and then any shared memory."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    ends = list(descriptors[: 2 * count])
    memory = map_memory(count, *descriptors[2 * count :])
    # What a library prints must not mix with the replies.
    os.dup2(os.open(os.devnull, os.O_RDWR), 0)
    os.dup2(0, 1)
    reuse_freed_memory()
    gc.disable()
    load_the_analysis()
    gc.freeze()  # Or the collector would make each worker copy every page.
    gc.enable()
    children = []
    mine = 0
    for other in range(1, count):
        if child := os.fork():
            children.append(child)
        else:
            mine, children = other, []
            break
    # The command sees a worker's death only if nobody else holds its pipes.
    for end in ends[: 2 * mine] + ends[2 * mine + 2 :]:
        os.close(end)
    with (
        suppress(EOFError, OSError, pickle.UnpicklingError),
        os.fdopen(ends[2 * mine], "rb") as tasks,
        os.fdopen(ends[2 * mine + 1], "wb") as replies,
    ):
        _serve(tasks, replies, memory[mine])
    for child in children:
        os.waitpid(child, 0)
    os._exit(0)


def load_the_analysis() -> TaskResult:
    """Analyse a few drawn beats, which loads the kernels. No thread starts, so a fork is safe."""
    phase_s = np.arange(3000) / 500 % 0.8
    at_s, sd_s, mv = np.array([(0.15, 0.02, 0.15), (0.31, 0.01, 1), (0.58, 0.04, 0.3)]).T
    lead = np.exp(-0.5 * ((phase_s[:, None] - at_s) / sd_s) ** 2) @ mv
    channels = [Channel("II", lead, 500.0), Channel("V5", lead / 2, 500.0)]
    piece = Piece(Job(0, "", 6.0, 1000.0, Context(), ""), Window(0.0, 6.0, 0.0, 6.0), 1, channels)
    return run_task(Task([piece], Settings()))


def _serve(tasks: BinaryIO, replies: BinaryIO, memory: memoryview) -> None:
    while True:
        task = receive(tasks, memory)
        replies.write(ACCEPTED)
        replies.flush()
        reply: TaskResult | Exception
        try:
            reply = run_task(task)
        except Exception as error:
            reply = error
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    work(int(sys.argv[1]), [os.dup(0), os.dup(1), *map(int, sys.argv[2:])])
