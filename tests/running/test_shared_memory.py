import io

import numpy as np
import pytest

from pwavedb.platform.running.shared_memory import receive, send

ARRAYS = [
    np.arange(1001, dtype=np.int16),
    np.linspace(-1, 1, 5000),
    np.empty(0, np.int32),
    np.arange(90, dtype=np.int32)[::3],
    np.arange(77, dtype=np.int32),
]


def sent(value, memory):
    pipe = io.BytesIO()
    send(value, pipe, memory)
    return pipe.getvalue()


@pytest.mark.parametrize("room", [0, 63, 64, 2065, 2066, 2500, 42_200, 1 << 20])
def test_arrays_arrive_whole_however_many_fit(room):
    memory = memoryview(np.full(room, 255, np.uint8))
    found = receive(io.BytesIO(sent(ARRAYS, memory)), memory)
    for array, expected in zip(found, ARRAYS, strict=True):
        np.testing.assert_array_equal(array, expected, strict=True)
        # numba would compile its kernels again for any other array.
        assert (array.flags.aligned, array.flags.writeable) == (True, True)


def test_samples_that_fit_stay_out_of_the_pipe():
    assert len(sent(ARRAYS, memoryview(bytearray(1 << 20)))) < 1000
