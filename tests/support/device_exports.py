"""Writers of the XML formats and of the Bard export. All are at 500 Hz and 5 µV a count."""

import base64
import struct
import zlib

import numpy as np

from support.reading import BIRTH_DATE, EIGHT_LEADS, SURNAME

PATIENT = f"<Patient><Name>{SURNAME}</Name><Born>{BIRTH_DATE}</Born></Patient>"


def save(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def _tags(fields):
    return "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())


def _listed(values, separator):
    return separator.join(map(str, np.ravel(values)))


def muse_lead(label, row, **fields):
    data = row.astype("<i2").tobytes()
    usual = {
        "LeadSampleCountTotal": len(row),
        "LeadAmplitudeUnitsPerBit": 5,
        "LeadAmplitudeUnits": "MICROVOLTS",
        "LeadID": label,
        "LeadDataCRC32": zlib.crc32(data),
        "WaveFormData": base64.encodebytes(data).decode(),
    }
    return f"<LeadData>{_tags(usual | fields)}</LeadData>"


def muse_waveform(leads, kind="Rhythm", base=500, exponent=0):
    fields = {"WaveformType": kind, "SampleBase": base, "SampleExponent": exponent}
    return f"<Waveform>{_tags(fields)}{''.join(leads)}</Waveform>"


def muse(*waveforms):
    prolog = '<?xml version="1.0"?><!DOCTYPE RestingECG SYSTEM "restecg.dtd">'
    return f"{prolog}<RestingECG>{PATIENT}{''.join(waveforms)}</RestingECG>"


def plain_muse(counts, **fields):
    pairs = zip(EIGHT_LEADS, counts, strict=False)
    return muse(muse_waveform([muse_lead(label, row, **fields) for label, row in pairs]))


def aecg_set(
    counts,
    labels=("II", "V1"),
    head="20200101120000.000",
    increment='value="0.002" unit="s"',
    origin='value="0" unit="uV"',
    scale='value="5" unit="uV"',
    time="TIME_ABSOLUTE",
):
    sequences = [
        f'<code code="{time}"/><value><head value="{head}"/><increment {increment}/></value>'
    ]
    sequences += [
        f'<code code="MDC_ECG_LEAD_{label}"/><value><origin {origin}/><scale {scale}/>'
        f"<digits>{_listed(row, ' ')}</digits></value>"
        for label, row in zip(labels, counts, strict=True)
    ]
    components = "".join(f"<component><sequence>{s}</sequence></component>" for s in sequences)
    return f"<component><sequenceSet>{components}</sequenceSet></component>"


def aecg_series(*sets, code="RHYTHM", derived=""):
    derivation = f"<derivation><derivedSeries>{derived}</derivedSeries></derivation>"
    return f'<code code="{code}"/>{"".join(sets)}{derivation if derived else ""}'


def aecg(*series):
    components = "".join(f"<component><series>{one}</series></component>" for one in series)
    return f'<AnnotatedECG xmlns="urn:hl7-org:v3">{PATIENT}{components}</AnnotatedECG>'


def _scale(fs_hz):
    return f'<SampleRate units="Hz">{fs_hz}</SampleRate><Resolution units="uVperLsb">5</Resolution>'


def cardiosoft_leads(counts, labels=("II", "V1")):
    return "".join(
        f'<WaveformData lead="{label}">\n\t{_listed(row, ",")}</WaveformData>'
        for label, row in zip(labels, counts, strict=True)
    )


def cardiosoft_disclosure(values, order="II,V1", fs_hz=500):
    return (
        f"<FullDisclosure><NumberOfChannels>{order.count(',') + 1}</NumberOfChannels>"
        f"{_scale(fs_hz)}<LeadOrder>{order}</LeadOrder><FullDisclosureData>"
        f"<SampleCountTotal>{values.size}</SampleCountTotal>\n\t{_listed(values, ',')},\n"
        "</FullDisclosureData></FullDisclosure>"
    )


def cardiosoft(strips="", disclosure="", kind="RestECG"):
    return (
        f"<CardiologyXML><ObservationType>{kind}</ObservationType>{PATIENT}"
        f"<StripData>{_scale(500)}{strips}</StripData>{disclosure}</CardiologyXML>"
    )


def _lzw(data):
    table = {bytes([byte]): byte for byte in range(256)}
    codes, current = [], b""
    for byte in (bytes([byte]) for byte in data):
        if current + byte not in table:
            codes.append(table[current])
            if len(table) < 1023:
                table[current + byte] = len(table)
            current = b""
        current += byte
    bits = "".join(f"{code:010b}" for code in [*codes, table[current], 1023])
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def xli(twelve):
    """Compress whole-number leads I to V6."""
    leads = twelve.astype(int)
    one, two, three = leads[:3]
    predicted = [two - one, -((one + two) // 2), (one - three) // 2, (two + three) // 2]
    data = b""
    for row in [one, two, *(predicted - leads[2:6]), *leads[6:]]:
        errors = -np.diff(row, 2)
        words = np.concatenate([row[:2], errors[1:] + 64, [64]]).astype(">i2")
        chunk = _lzw(words.view("u1").reshape(-1, 2).T.tobytes())
        data += struct.pack("<ihh", len(chunk), 1, errors[0]) + chunk
    return base64.b64encode(data).decode()


def philips(text, duration_ms, attributes, version="1.03"):
    signal = {"samplingrate": 500, "signalresolution": 5, "acquisitiontype": "STD-12"}
    signal |= {"numberchannelsallocated": 12, "numberchannelsvalid": 12}
    return (
        '<?xml version="1.0" encoding="utf-16"?>'
        '<restingecgdata xmlns="http://www3.medical.philips.com"><documentinfo>'
        f"<documentversion>{version}</documentversion></documentinfo>{PATIENT}<dataacquisition>"
        f"<signalcharacteristics>{_tags(signal)}</signalcharacteristics></dataacquisition>"
        f'<waveforms><parsedwaveforms durationperchannel="{duration_ms}" {attributes}>{text}'
        "</parsedwaveforms></waveforms></restingecgdata>"
    )


def bard(counts, labels=("II", "CS 1-2"), ranges=("5mv", "5mv"), claimed=None, fs_hz=500):
    """A count is a 32,768th of the range."""
    lines = ["[Header]", "File Type: 1", f"Channels exported: {len(labels)}"]
    lines += [f"Samples per channel: {claimed or counts.shape[1]}", f"Sample Rate: {fs_hz}Hz"]
    for position, (label, full_scale) in enumerate(zip(labels, ranges, strict=True), start=1):
        lines += [f"Channel #: {position}", f"Label: {label}", f"Range: {full_scale} "]
    return "\r\n".join([*lines, "", "[Data]", *(_listed(row, ",") for row in counts.T), ""])
