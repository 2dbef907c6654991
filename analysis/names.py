"""Help with a name as a user types it."""

from collections.abc import Iterable
from difflib import get_close_matches


def matching_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that is the same, or else differs only in case."""
    alike = [candidate for candidate in known if candidate.casefold() == name.casefold()]
    return name if name in alike else next(iter(alike), None)


def nearest_names(name: str, known: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that suggests the nearest names; or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    if not close:
        return ""
    return f" Did you mean {' or '.join(repr(by_folded[match]) for match in close)}?"
