"""CPU time and peak memory of reading simulated recordings: `python benchmarks/reading.py`."""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from pwavedb.analysis.signal.ecg import STANDARD_LEADS
from pwavedb.analysis.simulation.resting import simulate_rest
from pwavedb.platform.readers.registry import find_recordings, read_recording
from pwavedb.platform.recording import ReadOptions

HOLTER_LEADS = ("II", "V1", "V5")
HOLTER_S = 48 * 3600
HOLTER_HZ = 1000
BLOCK_S = 60


def counts(duration_s: int, fs_hz: int, leads: tuple[str, ...]) -> np.ndarray:
    """A row for each sample, at 200 counts a mV."""
    ecg = simulate_rest(duration_s=duration_s, fs_hz=fs_hz, leads=leads, seed=0).ecg
    return np.round(200 * ecg.samples.T).astype("<i2", order="C")


def write_header(path: Path, format: int, fs_hz: int, frames: int, leads: tuple[str, ...]) -> None:
    lines = [f"{path.stem} {len(leads)} {fs_hz} {frames}"]
    lines += [f"{path.stem}.dat {format} 200 12 0 0 1 0 {lead}" for lead in leads]
    path.write_text("\n".join(lines) + "\n")


def many_records(folder: Path, count: int) -> None:
    data = counts(10, 500, STANDARD_LEADS).tobytes()
    for number in range(count):
        write_header(folder / f"r{number}.hea", 16, 500, 5000, STANDARD_LEADS)
        (folder / f"r{number}.dat").write_bytes(data)


def wfdb_holter(folder: Path, format: int) -> None:
    block = counts(BLOCK_S, HOLTER_HZ, HOLTER_LEADS)
    if format == 212:
        first, second = (block & 0xFFF).reshape(-1, 2).T
        block = np.column_stack([first, first >> 8 | second >> 8 << 4, second]).astype(np.uint8)
    write_header(folder / "r.hea", format, HOLTER_HZ, HOLTER_S * HOLTER_HZ, HOLTER_LEADS)
    with (folder / "r.dat").open("wb") as file:
        file.writelines([block.tobytes()] * (HOLTER_S // BLOCK_S))


def edf_holter(folder: Path, gap_s: int) -> None:
    """EDF+D, with a gap halfway."""
    records = HOLTER_S // BLOCK_S
    signals = [
        (label, "", "mV", -10, 10, -2000, 2000, "", BLOCK_S * HOLTER_HZ, "")
        for label in HOLTER_LEADS
    ] + [("EDF Annotations", "", "", -1, 1, -32768, 32767, "", 10, "")]
    header = f"{0:<184}{256 * 5:<8}{'EDF+D':<44}{records:<8}{BLOCK_S:<8}{4:<4}"
    for field, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        header += "".join(f"{signal[field]:<{size}}" for signal in signals)
    block = counts(BLOCK_S, HOLTER_HZ, HOLTER_LEADS).T.tobytes()
    with (folder / "r.edf").open("wb") as file:
        file.write(header.encode())
        for record in range(records):
            onset_s = record * BLOCK_S + gap_s * (2 * record >= records)
            file.write(block + f"+{onset_s}\x14\x14".encode().ljust(20, b"\0"))


def read_folder(folder: Path) -> str:
    start_s = time.process_time()
    paths = find_recordings(folder).recordings
    for path in paths:
        read_recording(path, ReadOptions())
    each_ms = 1000 * (time.process_time() - start_s) / len(paths)
    # Unlike ru_maxrss, this does not carry over from the parent process.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return f"{each_ms:,.1f} ms each, peak {int(status['VmHWM'].split()[0]) * 1024 / 1e9:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000)
    records = parser.parse_args().records
    if sys.platform != "linux":
        parser.error("peak memory is read from /proc, which only Linux has")
    cases: list[tuple[str, Callable[[Path, int], None], int]] = [
        (f"{records:,} WFDB records, 12 leads, 10 s", many_records, records),
        ("48 h Holter, WFDB format 16", wfdb_holter, 16),
        ("48 h Holter, WFDB format 212", wfdb_holter, 212),
        ("48 h Holter, EDF+", edf_holter, 0),
        ("48 h Holter, EDF+ with a gap", edf_holter, 600),
    ]
    for name, write, argument in cases:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process,
        ):
            write(Path(folder), argument)
            print(f"{name}: {fresh_process.submit(read_folder, Path(folder)).result()}", flush=True)


if __name__ == "__main__":
    main()
