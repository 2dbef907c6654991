"""Settings from a TOML file."""

import tomllib
from pathlib import Path

from pwavedb.analysis.settings import Settings
from pwavedb.platform.errors import InputError


def read_settings(path: Path | None) -> Settings:
    if path is None:
        return Settings()
    from pwavedb.analysis.settings_parser import parse_settings

    try:
        content = path.read_bytes()
        # Windows editors write a byte-order mark, and PowerShell writes UTF-16.
        utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = content.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
        return parse_settings(tomllib.loads(text))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML. {error}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
