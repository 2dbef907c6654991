"""A statistic's options are one dataclass. Keywords, flags and controls all follow from it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar, get_args, get_type_hints

from pwavedb.platform.errors import UsageError

Other = TypeVar("Other", bound="Options")


@dataclass(frozen=True)
class Option:
    """`flag` is the field's name unless given. In the app, `control` labels a `widget`.

    The widget may depend on the variable that the option `of` names. `empty` says what no choice
    means, and `rare` options are folded away.
    """

    help: str
    metavar: str = "NAME"
    flag: str = ""
    control: str = ""
    widget: str = ""
    of: str = ""
    empty: str = ""
    rare: bool = False


class Declared(NamedTuple):
    """A field of the options. `default` is dataclasses.MISSING for one that is required."""

    name: str
    flag: str
    type: Any
    default: Any
    option: Option

    @property
    def repeatable(self) -> bool:
        return bool(self.default == ())


Pairs = Mapping[str, str] | Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The patients, whom every statistic selects alike, and how variables are coded and called."""

    command: ClassVar[str]

    cohort: Annotated[str | None, Option("The cohort.")] = None
    visit: Annotated[str | None, Option("The one visit to use.")] = None
    where: Annotated[
        Sequence[str],
        Option("Keep patients who meet it, such as 'age>=65' or 'sex=F'.", "CONDITION"),
    ] = ()
    empty_means_none: Annotated[
        Sequence[str], Option("An empty cell of this covariate means none, not unknown.")
    ] = ()
    categorical: Annotated[Sequence[str], Option("Take this number's values as categories.")] = ()
    order: Annotated[
        Sequence[str],
        Option("The order of a variable's groups, such as 'risk=low,medium,high'.", "NAME=LEVELS"),
    ] = ()
    keep_level: Annotated[
        Pairs,
        Option("Take a text such as 'weight=lost' for an answer, not for unknown.", "NAME=LEVEL"),
    ] = ()
    derived: Annotated[
        Pairs,
        Option(
            "A new variable from an SQL expression, such as 'bmi=weight / (height / 100)^2'.",
            "NAME=SQL",
            flag="derive",
        ),
    ] = ()
    labels: Annotated[
        Pairs,
        Option(
            "What tables and figures call a variable, such as 'timey=Follow-up'.",
            "NAME=TEXT",
            flag="variable_label",
        ),
    ] = ()
    level_labels: Annotated[
        Mapping[str, Mapping[str, str]] | Pairs,
        Option(
            "What they call a level, such as 'sex=F=Women'.", "NAME=LEVEL=TEXT", flag="level_label"
        ),
    ] = ()
    units: Annotated[
        Pairs,
        Option(
            "The unit of a number that has none, such as 'timey=years'. Nothing is converted.",
            "NAME=UNIT",
            flag="unit",
        ),
    ] = ()
    allow_copies: Annotated[
        bool, Option("Count patients whose recording is also another patient's.")
    ] = False
    allow_mixed: Annotated[
        bool, Option("Pool values from different settings, sets of leads or devices.")
    ] = False

    def __post_init__(self) -> None:
        """A lone name is a list of one, and a number such as visit 1 is its text."""
        for field in self.declared():
            value = getattr(self, field.name)
            if field.repeatable:
                value = _texts(value)
            elif value is not None and field.type in (str, str | None):
                value = str(value)
            elif isinstance(value, list | tuple):
                value = _texts(value)
            object.__setattr__(self, field.name, value)
        self.check()

    def check(self) -> None:
        """Raise UsageError for options that contradict each other."""

    @classmethod
    def declared(cls) -> list[Declared]:
        """Its own options first, and last those that select the patients."""
        hints, common = get_type_hints(cls, include_extras=True), fields(Options)
        found = []
        for field in sorted(fields(cls), key=lambda field: field in common):
            kind, option = get_args(hints[field.name])
            found.append(
                Declared(field.name, option.flag or field.name, kind, field.default, option)
            )
        return found

    def words(self) -> Iterator[str]:
        """The command's arguments, for whatever is not the default."""
        for field in self.declared():
            flag, value = "--" + field.flag.replace("_", "-"), getattr(self, field.name)
            if field.default is not MISSING and value == field.default:
                continue
            if field.repeatable:
                yield from (word for item in value for word in (flag, item))
            elif value is False:
                yield "--no-" + flag.removeprefix("--")
            else:
                yield from (flag, *(() if value is True else _texts(value)))

    def carried_to(self, other: Callable[..., Other], **own: Any) -> Other:
        """Options of another statistic, on the same patients."""
        return other(**{field.name: getattr(self, field.name) for field in fields(Options)} | own)

    def about(self, filters: Sequence[str] = ()) -> str:
        """Whom a saved figure or table rests on. `filters` are `where` in a reader's words."""
        visits = " and ".join(scope.visit for scope in self.scopes() if scope.visit is not None)
        parts = ["All cohorts" if self.cohort is None else f"Cohort {self.cohort}"]
        if visits:
            parts.append(f"visit {visits}")
        return "; ".join([*parts, *(filters or self.where or ["no filter"])])

    def scopes(self) -> list["Options"]:
        """The patients at each visit that is used."""
        return [self.carried_to(Options)]

    def groups(self) -> dict[str, Any]:
        """The options of a Table 1 that describes the groups of this analysis."""
        return {}


def _texts(given: object) -> tuple[str, ...]:
    if isinstance(given, Mapping):
        # Only the study's own names can say at which `=` such a text splits.
        return tuple(
            f"{name}={text}"
            for name, value in given.items()
            for text in (_texts(value) if isinstance(value, Mapping) else [value])
        )
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return () if given is None else (str(given),)


BY = "The covariate or feature that makes the groups."
By = Annotated[str | None, Option(BY, control="Group by", widget="group")]
Cuts = Annotated[
    Sequence[float | str],
    Option(
        "Where to cut a numeric --by; by default its median.",
        "VALUE",
        flag="cut",
        control="Split at",
        widget="cuts",
        of="by",
    ),
]
NoSinusGroup = Annotated[
    bool,
    Option(
        "Where a P-wave feature makes groups, add one of those whose rhythm has no sinus P wave.",
        control="A further group with no sinus P wave",
        rare=True,
    ),
]
Paired = Annotated[
    tuple[str, str] | None,
    Option(
        "Compare two visits within patients; with --by, the change between groups.",
        "FIRST SECOND",
        control="Two visits",
        widget="visits",
    ),
]

Features = Annotated[
    Sequence[str],
    Option(
        "A feature (ed), one lead of it (ed_II), a topic (clinical) or all.",
        flag="feature",
        control="Features",
        widget="features",
    ),
]
Leads = Annotated[
    Sequence[str],
    Option(
        "Only this lead. Features of no one lead stay.",
        flag="lead",
        control="Leads",
        widget="leads",
    ),
]


@dataclass(frozen=True)
class GroupOptions(Options):
    by: By = None
    _: KW_ONLY
    cuts: Cuts = ()
    event: Annotated[
        str | None,
        Option(
            "Make two groups: this value of --by, or a condition like '>65', and the rest.", "VALUE"
        ),
    ] = None
    no_sinus_group: NoSinusGroup = False

    def check(self) -> None:
        check_cuts(self.by, self.cuts, self.event)

    def groups(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("by", "cuts", "event", "no_sinus_group")}


def check_cuts(by: str | None, cuts: Sequence[object], event: str | None = None) -> None:
    if (cuts or event is not None) and by is None:
        raise UsageError(f"{'--cut' if cuts else '--event'} needs --by, to name what it divides.")
    if cuts and event is not None:
        raise UsageError("--cut and --event exclude each other.")
