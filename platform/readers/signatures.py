"""Tells each format by the first bytes of a file, without importing its reader."""

import re
import struct

from pwavedb.platform.tables.decoding import decode_text

HEAD_BYTES = 64 * 1024

# A record line, and a signal line with its file and format.
_WFDB = re.compile(
    r"[\w.+-]+[ \t]+\d+(?:[ \t].*)?\n\S+\.[a-z]\w*[ \t]+"
    r"(?:8|16|24|32|61|80|160|212|31[01]|508|516|524)[x:+\s]",
    re.IGNORECASE,
)
_XML_PROLOG = re.compile(r"\s+|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*(?:\[.*?\]\s*)?>", re.DOTALL)
# Spaces, and the bytes of byte-order marks and of UTF-16.
_BEFORE_XML = b" \t\r\n\xef\xbb\xbf\xfe\xff\0"
_DICOM_WAVEFORM_CLASS = b"1.2.840.10008.5.1.4.1.1.9."
_DICOM_WAVEFORM_TAG = b"\x00\x54\x00\x01"
# The file versions of AcqKnowledge 2.0 to 5, with room for later ones.
_ACQ_VERSIONS = range(30, 200)


def is_wfdb_header(head: bytes) -> bool:
    if b"\0" in head[:256]:
        return False
    lines = (line.strip() for line in decode_text(head[:8192]).splitlines())
    fields = [line for line in lines if line and not line.startswith("#")][:2]
    return bool(_WFDB.match("\n".join(line[:500] for line in fields) + "\n"))


def is_edf(head: bytes) -> bool:
    if head.startswith(b"\xffBIOSEMI"):
        return True
    return head.startswith(b"0       ") and b"\n" not in head[:256]


def is_ishne(head: bytes) -> bool:
    return head.startswith(b"ISHNE1.0")


def is_dicom(head: bytes) -> bool:
    # Without the preamble, a data set opens with an element of group 2 or 8.
    bare = head[:2] in (b"\x02\0", b"\x08\0") and b"1.2.840.10008." in head[:1024]
    return head[128:132] == b"DICM" or bare


def is_dicom_waveform(head: bytes) -> bool:
    """True also for a file that is cut too short to tell."""
    marked = _DICOM_WAVEFORM_CLASS in head or _DICOM_WAVEFORM_TAG in head
    return is_dicom(head) and (marked or len(head) < 256)


def is_scp(head: bytes) -> bool:
    """Section 0 comes first. Older files lack its `SCPECG`, but all point to it at byte 7."""
    points_to_itself = head[22:24] == b"\0\0" and head[28:32] == b"\x07\0\0\0"
    return head[16:22] == b"SCPECG" or (head[8:10] == b"\0\0" and points_to_itself)


def is_matlab(head: bytes) -> bool:
    if head.startswith(b"MATLAB"):
        return head[126:128] in (b"IM", b"MI")
    # Version 4 opens with a matrix: its type, rows, columns, a flag, and its name.
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head)
        named = re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + min(length, 64)])
        if named and kind < 1052 and imaginary < 2:
            return True
    return False


def is_biopac(head: bytes) -> bool:
    """The format has no signature: look for a version, a header's length and a channel count."""
    return any(
        int.from_bytes(head[2:6], order) in _ACQ_VERSIONS
        and 100 < int.from_bytes(head[6:10], order) < 2**20
        and 0 < int.from_bytes(head[10:12], order) < 2**10
        for order in ("little", "big")
    )


def is_bard(head: bytes) -> bool:
    text = decode_text(head[:2048]).lstrip()
    return text.startswith("[Header]") and "channels exported" in text.casefold()


def xml_root(head: bytes) -> str | None:
    """The name of the root element in lower case, without its prefix; None if this is no XML."""
    # Decoding binary data is slow.
    text = decode_text(head) if head.lstrip(_BEFORE_XML).startswith(b"<") else ""
    position = 0
    while skipped := _XML_PROLOG.match(text, position):
        position = skipped.end()
    root = re.match(r"<(?:[\w.-]+:)?([\w.-]+)", text[position : position + 200])
    return root[1].casefold() if root else None
