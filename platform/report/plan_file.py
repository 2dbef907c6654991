"""A plan as a TOML file. Its keys follow from the statistics' options, and so do its checks."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np

from pwavedb.analysis.names import nearest_names
from pwavedb.platform.errors import PwavedbError, StudyError
from pwavedb.platform.report.plan import (
    FLOW,
    MAIN_TABLE,
    OPENING,
    Entry,
    Plan,
    declared,
    in_plan_words,
    is_content,
    names_files,
    refuse,
    writes_files,
)
from pwavedb.platform.statistics.conditions import parse_condition, parse_event
from pwavedb.platform.statistics.frozen import read_model
from pwavedb.platform.statistics.listing import STATISTICS, load_statistic
from pwavedb.platform.statistics.options import Declared, Option, Options
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.variables import Catalogue, find_features, find_variable
from pwavedb.platform.store.database import Database
from pwavedb.platform.toml_files import CURLY_QUOTES, read_toml
from pwavedb.platform.wording import listed, one_of, speaking_of

Values = dict[str, Any]
SHARED = {each.name: each for each in Options.declared()}
AT_THE_TOP, ENTRY = "At the top", "entry"
CHECKSUM_DIGITS = 16
# Of TOML's whole numbers. Neither inf nor nan is below it.
LARGEST = 2**63
HEADING = "# A plan for pwavedb. Run it with: pwavedb report paper.docx --plan THIS-FILE"


def _key(name: str, *, several: bool = False, metavar: str = "TEXT") -> dict[str, Declared]:
    kind, default = (Sequence[str], ()) if several else (str, None)
    return {name: Declared(name, name, kind, default, Option("", metavar))}


TITLE = _key("title")
OF_AN_ENTRY = _key("statistic") | TITLE | _key("tables", several=True)
OF_AN_ENTRY |= _key("omit", several=True)
OF_AN_ENTRY |= _key("figures", several=True) | _key("axes", several=True, metavar="FIGURE=TITLE")


def read_plan(database: Database, path: Path) -> Plan:
    """Check the whole plan against the study, and refuse it with all of its mistakes."""
    content, reader = read_toml(path), _Reader(database, path.parent)
    tables = content.pop(ENTRY, [])
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        reader.mistakes.append("It lists nothing. Begin each table or figure with [[entry]].")
        tables = []
    shared = reader.values(content, TITLE | SHARED, AT_THE_TOP, "Only an [[entry]] takes it.")
    title = shared.pop("title", None)
    shared = {key: value for key, value in shared.items() if value != ""}
    reader.check(shared, shared, SHARED, AT_THE_TOP)
    entries = [reader.entry(number, table, shared) for number, table in enumerate(tables, 1)]
    refuse(path, reader.mistakes)
    found = [entry for entry in entries if entry]
    reads = list(dict.fromkeys(reader.reads))
    sources = [f"Plan: {_version(path)}.", *(f"Model: {_version(each)}." for each in reads)]
    return Plan({None: [*_flows(found, shared), *found]}, title, path, reads, sources)


def _version(path: Path) -> str:
    return f"{path.name}, SHA-256 {sha256(path.read_bytes()).hexdigest()[:CHECKSUM_DIGITS]}"


def _flows(entries: Sequence[Entry], shared: Values) -> list[Entry]:
    """A paper shows who is in it, so a plan that has no flow gets one for each of its cohorts."""
    options = [entry.options for entry in entries if entry.options]
    if any(each.command == FLOW for each in options):
        return []
    flows = []
    for cohort in (cohorts := dict.fromkeys(each.cohort for each in options)):
        title = OPENING[FLOW] + (f", cohort {cohort}" if cohort and len(cohorts) > 1 else "")
        own = load_statistic(FLOW).options(**shared | {"cohort": cohort})
        flows.append(Entry(title, own, tables=(), offered=True))
    return flows


@dataclass(frozen=True)
class _Reader:
    """`saved` are the names of the files that the entries so far will save."""

    database: Database
    home: Path
    mistakes: list[str] = field(default_factory=list)
    saved: list[str] = field(default_factory=list)
    reads: list[Path] = field(default_factory=list)

    @contextmanager
    def noting(self, place: str) -> Iterator[None]:
        try:
            with speaking_of({each.flag: f"`{name}`" for name, each in SHARED.items()}):
                yield
        except StudyError:
            raise
        except PwavedbError as error:
            curly = {*str(error)} & {*CURLY_QUOTES}
            hint = " It has curly quotes, where straight ones may be meant." if curly else ""
            self.mistakes.append(f"{place}: {error}{hint}")

    def entry(self, number: int, table: Values, shared: Values) -> Entry | None:
        called = table.get("title") or table.get("statistic")
        name = f"Entry {number}" + (f" ({called!r})" if called else "")
        statistic = None
        with self.noting(name):
            if "statistic" not in table:
                raise PwavedbError(f"It needs a `statistic`: {listed(list(STATISTICS), 20)}.")
            statistic = one_of(table["statistic"], tuple(STATISTICS), "statistic")
        if statistic is None:
            return None
        keys = declared(statistic)
        own = self.values(table, OF_AN_ENTRY | keys, name, f"{statistic} does not take it.")
        shows = {key: own.pop(key) for key in OF_AN_ENTRY if key in own}
        self._check_shown(statistic, shows, name)
        # Two visits take the place of the one that the plan shares.
        taken = {
            k: v for k, v in shared.items() if k in keys and (k != "visit" or "paired" not in own)
        }
        values = taken | own
        values |= {k: (*taken[k], *own[k]) for k in taken.keys() & own.keys() if keys[k].repeatable}
        values = {key: value for key, value in values.items() if value != ""}
        catalogue = self.check(values, taken, keys, name)
        with self.noting(name):
            if "where" in taken and "where" in own:
                values["where"] = _narrowed(catalogue, taken["where"], own["where"])
        written = {*map(_spelt, table)} - {key for key, value in table.items() if value == ""}
        if lacking := [
            f"`{key}`"
            for key, each in keys.items()
            if each.default is MISSING and not {key, each.flag} & written
        ]:
            self.mistakes.append(f"{name}: {statistic} needs {' and '.join(lacking)}.")
        if len(own) + len(shows) < len(table) or lacking:
            return None
        with self.noting(name):
            try:
                options = load_statistic(statistic).options(**values)
            except PwavedbError as error:
                raise PwavedbError(in_plan_words(statistic, str(error))) from None
            del shows["statistic"]
            shows["axes"] = _axes(shows.get("axes", ()))
            return Entry(shows.pop("title", ""), options, name=name, **shows)
        return None

    def _check_shown(self, statistic: str, shows: Values, name: str) -> None:
        own = load_statistic(statistic)
        for key, sign, known, kind in (
            ("tables", "=", (MAIN_TABLE, *own.tables), "table"),
            ("figures", ":", own.figures, "figure"),
            ("axes", "=", own.figures, "figure"),
        ):
            for text in shows.get(key, ()):
                with self.noting(f"{name}, `{key}`"):
                    one_of(text.partition(sign)[0].strip(), known, kind)

    def values(
        self, table: Values, keys: Mapping[str, Declared], place: str, elsewhere: str
    ) -> Values:
        """A key is an option's name in Python, or its flag."""
        spellings = {each.flag: each for each in keys.values()} | dict(keys)
        values: Values = {}
        for key, value in table.items():
            with self.noting(f"{place}, `{key}`"):
                if (option := spellings.get(_spelt(key))) is None:
                    raise PwavedbError(_no_such_key(_spelt(key), list(keys), elsewhere))
                if option.name in values:
                    raise PwavedbError(f"It repeats `{option.name}`.")
                values[option.name] = _typed(option, value)
        return values

    def check(
        self, values: Values, shared: Values, keys: Mapping[str, Declared], name: str
    ) -> Catalogue:
        """Look up every name. The mistake of a shared value is the plan's, and so is told once."""

        def place(key: str, text: object) -> str:
            at_the_top = key in shared and text in _items(shared[key])
            return f"{AT_THE_TOP if at_the_top else name}, `{key}`"

        catalogue = self._catalogue(values, place)
        for key, value in values.items():
            for text in _items(value):
                with self.noting(place(key, text)):
                    if names_files(keys[key]):
                        self._check_file(keys[key], text)
                    elif isinstance(text, str) and (key not in SHARED or key in ("visit", "where")):
                        _check_name(catalogue, keys[key], text, values)
        return catalogue

    def _catalogue(self, values: Values, place: Callable[[str, object], str]) -> Catalogue:
        """The variables as the options code them, without the codings that are wrong."""

        def coded(items: Sequence[tuple[str, Any]]) -> Catalogue:
            lists = {k: [text for key, text in items if key == k] for k, _ in items}
            own: Values = {
                k: texts if SHARED[k].repeatable else texts[0] for k, texts in lists.items()
            }
            return Selection.of(self.database, Options(**own)).catalogue

        waiting = [(k, text) for k in SHARED for text in _items(values.get(k, ()))]
        with (trial := replace(self, mistakes=[])).noting(""):
            return coded(waiting)
        good: list[tuple[str, Any]] = []
        # One may rest on another, as a label does on a derived variable.
        for _ in range(len(waiting) + 1):
            trial.mistakes.clear()
            count = len(good)
            for item in (each for each in waiting if each not in good):
                with trial.noting(place(*item)):
                    coded([*good, item])
                    good.append(item)
            if len(good) == count:
                break
        self.mistakes.extend(trial.mistakes)
        return coded(good)

    def _check_file(self, option: Declared, name: str) -> None:
        if writes_files(option):
            if not re.fullmatch(r"\w[\w .+-]*\.json", name):
                raise PwavedbError(
                    "Give a plain name such as model.json: it goes beside the report."
                )
            if name.casefold() in map(str.casefold, self.saved):
                raise PwavedbError(f"An earlier entry saves {name!r} too.")
            self.saved.append(name)
        elif is_content(name):
            read_model(name)
        elif name not in self.saved:
            if not (path := self.home / Path(name).expanduser()).is_file():
                known = [*self.saved, *(each.name for each in self.home.glob("*.json"))]
                raise PwavedbError(
                    f"No earlier entry saves {name!r}, and there is no file {path}."
                    + nearest_names(name, known)
                )
            read_model(str(path))
            self.reads.append(path)


def _spelt(key: str) -> str:
    return key.replace("-", "_")


def _no_such_key(key: str, known: list[str], elsewhere: str) -> str:
    hint = nearest_names(key, [*known, ENTRY] if "statistic" not in known else known)
    options = [*OF_AN_ENTRY.values(), *(e for name in STATISTICS for e in declared(name).values())]
    if any(key in (each.name, each.flag) for each in options):
        return elsewhere + hint
    return "There is no such key." + (hint or f" The keys are {listed(known, 40)}.")


def _items(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _typed(option: Declared, value: Any) -> Any:
    """Return the value as the command line would give it."""
    kinds = get_args(option.type) or (option.type,)
    if get_origin(option.type) is Literal:
        return one_of(value, kinds, "choice")
    if option.repeatable or any(get_origin(kind) is tuple for kind in kinds):
        texts = tuple(_texts(value, pairs="=" in option.option.metavar))
        if not option.repeatable and len(texts) != 2:
            raise PwavedbError(f'It takes two, such as ["1", "2"], and not {_written(value)}.')
        return texts
    for kind, takes, words in (
        (bool, (bool,), "true or false"),
        (float, (int, float), "a number"),
        (int, (int,), "a whole number"),
    ):
        if kind in kinds:
            if type(value) not in takes or not abs(value) < LARGEST:
                raise PwavedbError(f"It takes {words} without quotes, and not {_written(value)}.")
            return kind(value)
    if isinstance(value, list | dict):
        raise PwavedbError(f"It takes one value, and not {_written(value)}.")
    return next(_texts(value, pairs=False))


def _texts(value: Any, *, pairs: bool) -> Iterator[str]:
    if isinstance(value, list):
        yield from (text for each in value for text in _texts(each, pairs=pairs))
    elif not isinstance(value, dict):
        yield str(value).lower() if isinstance(value, bool) else str(value)
    elif pairs:
        yield from (f"{k}={text}" for k, each in value.items() for text in _texts(each, pairs=True))
    else:
        raise PwavedbError(f"It takes a list in [ ], and not {_written(value)}.")


def _axes(texts: Sequence[str]) -> dict[str, tuple[str, str]]:
    titles: dict[str, list[str]] = {}
    for name, _, title in (text.partition("=") for text in texts):
        titles.setdefault(name, []).append(title)
    if any(len(own) != 2 for own in titles.values()):
        raise PwavedbError('`axes` takes two titles for a figure: axes.roc = ["Across", "Up"].')
    return {name: (across, up) for name, (across, up) in titles.items()}


def _check_name(catalogue: Catalogue, option: Declared, text: str, values: Values) -> None:
    """An option's metavar says what kind of thing it names, and `of` whose value that is."""
    metavar, nobody = option.option.metavar, np.empty(0)
    if option.name in ("visit", "paired") or metavar == "VISIT":
        one_of(text, catalogue.visits, "visit")
    elif option.name == "leads":
        one_of(text, tuple(dict.fromkeys(v.lead for v in catalogue.variables if v.lead)), "lead")
    elif metavar in ("CONDITION", "NAME=LEVEL"):
        parse_condition(catalogue, text, []).holds(nobody)
    elif metavar == "NAME" and (option.name, text.casefold()) != ("by", "visit"):
        if not catalogue.knows(text):
            find_features(catalogue, [text], [])
    elif metavar in ("VALUE", "LEVEL") and (subject := values.get(option.option.of or "by")):
        try:
            variable = find_variable(catalogue, subject, [])
        except PwavedbError:  # That is the subject's own mistake.
            return
        # Another option may make the level, as one that merges two does.
        others = (str(item) for value in values.values() for item in _items(value))
        if not any(other.endswith(f"={text}") for other in others):
            parse_event(variable, text).holds(nobody)


def _narrowed(catalogue: Catalogue, shared: Sequence[str], own: Sequence[str]) -> list[str]:
    """Several `=` on one variable are alternatives, but an entry can only narrow who is in."""
    try:
        plans, entrys = ({t: parse_condition(catalogue, t, []) for t in ts} for ts in (shared, own))
    except PwavedbError:  # That is told already.
        return []
    kept = dict(plans)
    for text, each in entrys.items():
        alike = {t: c for t, c in plans.items() if (c.variable, c.operator) == (each.variable, "=")}
        if each.operator == "=" and alike:
            if each.value.strip().casefold() not in {
                c.value.strip().casefold() for c in alike.values()
            }:
                raise PwavedbError(f"{text!r} lies outside the plan's {listed(list(alike))}.")
            kept = {t: c for t, c in kept.items() if t not in alike}
    return [*kept, *own]


def plan_text(entries: Sequence[Entry]) -> str:
    """The file of these entries. What all of them have in common stands at the top."""
    tables = [_table_of(entry) for entry in entries]
    shared = {
        key: value
        for key, value in (tables[0] if tables else {}).items()
        if key in SHARED and all(table.get(key) == value for table in tables)
    }
    blocks = {HEADING: shared}.items()
    own = [("[[entry]]", {k: v for k, v in table.items() if k not in shared}) for table in tables]
    return "\n".join(
        "".join([f"{start}\n", *(f"{key} = {_written(value)}\n" for key, value in table.items())])
        for start, table in (*blocks, *own)
    )


def _table_of(entry: Entry) -> Values:
    assert entry.options is not None
    table: Values = {"statistic": entry.options.command, "title": entry.title}
    for key, each in declared(entry.options.command).items():
        if (value := getattr(entry.options, key)) != each.default:
            table[key] = value
    table |= {f"axes.{name}": titles for name, titles in entry.axes.items()}
    shows = {"tables": entry.tables, "figures": entry.figures}
    return table | {key: names for key, names in shows.items() if names is not None}


def _written(value: object) -> str:
    """JSON's texts, numbers and lists are TOML's too, but for the one letter that it lets stand."""
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")
