"""Memory through which samples reach a local worker, with one copy where a pipe needs two.

Each worker has a part of its own, which holds one task. What does not fit goes through the pipe.
"""

import mmap
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO

# Only the pages that are used take up room.
PART_BYTES = 32 << 20
# Each array follows a header with its length, and both begin at a multiple of this.
HEADER_BYTES = 64


def create_memory(parts: int) -> BinaryIO | None:
    """Return a file that is on no disk, or None where the system offers none."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError), ExitStack() as on_failure:
            file = on_failure.enter_context(os.fdopen(os.memfd_create("pwavedb"), "wb"))
            file.truncate(parts * PART_BYTES)
            on_failure.pop_all()
            return file
    return None


def map_memory(parts: int, descriptor: int | None = None) -> list[memoryview]:
    """Without a file, the parts are empty."""
    whole = memoryview(b"" if descriptor is None else mmap.mmap(descriptor, 0))
    return [whole[part * PART_BYTES : (part + 1) * PART_BYTES] for part in range(parts)]


def send(value: object, pipe: BinaryIO, memory: memoryview) -> None:
    free = memory

    def needs_the_pipe(buffer: pickle.PickleBuffer) -> bool:
        nonlocal free
        array = buffer.raw()
        if HEADER_BYTES + len(array) > len(free):
            return True
        free[:HEADER_BYTES] = len(array).to_bytes(HEADER_BYTES)
        place, free = _next_array(free)
        place[:] = array
        return False

    pickle.dump(value, pipe, protocol=5, buffer_callback=needs_the_pipe)
    pipe.flush()


def receive(pipe: BinaryIO, memory: memoryview) -> Any:
    """The value's arrays lie in `memory`, and hold until the next value is sent."""
    return pickle.load(pipe, buffers=_arrays(memory))


def _arrays(memory: memoryview) -> Iterator[memoryview]:
    while True:
        array, memory = _next_array(memory)
        yield array


def _next_array(memory: memoryview) -> tuple[memoryview, memoryview]:
    """Return the array whose header begins `memory`, and the memory after it."""
    end = HEADER_BYTES + int.from_bytes(memory[:HEADER_BYTES])
    return memory[HEADER_BYTES:end], memory[end + -end % HEADER_BYTES :]
