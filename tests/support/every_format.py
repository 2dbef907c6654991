"""One small recording in each format, each with a name and a birth date where it has room."""

import numpy as np
from scipy.io import savemat

from support import binary_recordings as binary
from support import device_exports as text
from support.reading import BIRTH_DATE, SURNAME, ecg_counts, twelve_leads

TWO = ecg_counts()
_VARIABLES = {
    "ecg": TWO / 200,
    "fs": 500,
    "units": "mV",
    "patient": {"name": SURNAME, "born": BIRTH_DATE},
}


def _edf(path, bdf):
    signals = [
        binary.edf_signal(label, row.reshape(2, 500)) for label, row in zip("XY", TWO, strict=True)
    ]
    return binary.write_edf(path, signals, onsets_s=[0, 2], bdf=bdf)


def _matlab(path, compressed):
    savemat(path, _VARIABLES, do_compression=compressed)
    return path


def _philips(path):
    leads = np.floor(twelve_leads(ecg_counts(8, 500)))
    return text.save(path, text.philips(text.xli(leads), 1000, 'compression="XLI"'))


WRITERS = {
    "r.hea": lambda path: binary.write_wfdb(path.parent, TWO),
    "r.edf": lambda path: _edf(path, bdf=False),
    "r.bdf": lambda path: _edf(path, bdf=True),
    "r.ecg": lambda path: binary.write_ishne(path, TWO),
    "r.dcm": lambda path: binary.write_dicom(path, [binary.dicom_group(TWO, ("2:2", "2:3"))]),
    "r.scp": lambda path: binary.write_scp(path, TWO, huffman=True, differences=2),
    "v6.mat": lambda path: _matlab(path, compressed=False),
    "v7.mat": lambda path: _matlab(path, compressed=True),
    "v73.mat": lambda path: binary.write_mat73(path, _VARIABLES),
    "muse.xml": lambda path: text.save(path, text.plain_muse(TWO)),
    "aecg.xml": lambda path: text.save(path, text.aecg(text.aecg_series(text.aecg_set(TWO)))),
    "cardiosoft.xml": lambda path: text.save(
        path, text.cardiosoft("", text.cardiosoft_disclosure(TWO.T))
    ),
    "philips.xml": _philips,
    "bard.txt": lambda path: text.save(path, text.bard(TWO * 30)),
}


def write_format(folder, name):
    return WRITERS[name](folder / name)
