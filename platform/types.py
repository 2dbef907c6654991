"""What `Study` takes and gives, with the constants and pure functions that go with it.

The commands and the app import these from here. Each loads when it is first asked for, so that
`--help` waits for no library.
"""

from typing import TYPE_CHECKING

from pwavedb.platform.lazy_names import LazyNames

if TYPE_CHECKING:
    from pwavedb.analysis.arrays import Floats as Floats
    from pwavedb.analysis.p_wave.anchors import anchor_shift_ms as anchor_shift_ms
    from pwavedb.analysis.review import BEAT_LABELS as BEAT_LABELS
    from pwavedb.platform.covariates.loading import CovariateReport as CovariateReport
    from pwavedb.platform.demo import build_demo as build_demo
    from pwavedb.platform.demo import demo_folder as demo_folder
    from pwavedb.platform.export import Export as Export
    from pwavedb.platform.families import topic_titles as topic_titles
    from pwavedb.platform.ingest.report import FileResult as FileResult
    from pwavedb.platform.ingest.report import IngestReport as IngestReport
    from pwavedb.platform.maintenance.integrity import CheckReport as CheckReport
    from pwavedb.platform.maintenance.removal import Drop as Drop
    from pwavedb.platform.maintenance.removal import Removal as Removal
    from pwavedb.platform.maintenance.status import CohortStatus as CohortStatus
    from pwavedb.platform.report.default_plan import ReportOptions as ReportOptions
    from pwavedb.platform.report.plan import Entry as Entry
    from pwavedb.platform.report.plan_file import plan_text as plan_text
    from pwavedb.platform.review.decisions import DecisionRefusedError as DecisionRefusedError
    from pwavedb.platform.review.decisions import (
        StoredButNotAnalysedError as StoredButNotAnalysedError,
    )
    from pwavedb.platform.review.queue import Reservations as Reservations
    from pwavedb.platform.review.second_reading import Unread as Unread
    from pwavedb.platform.sandbox import DEFAULT_LIMITS as DEFAULT_LIMITS
    from pwavedb.platform.statistics.conditions import condition as condition
    from pwavedb.platform.statistics.flow import FlowOptions as FlowOptions
    from pwavedb.platform.statistics.grouping import MOST_LEVELS as MOST_LEVELS
    from pwavedb.platform.statistics.listing import STATISTICS as STATISTICS
    from pwavedb.platform.statistics.listing import load_statistic as load_statistic
    from pwavedb.platform.statistics.options import Declared as Declared
    from pwavedb.platform.statistics.options import Options as Options
    from pwavedb.platform.statistics.result import Drawing as Drawing
    from pwavedb.platform.statistics.result import Result as Result
    from pwavedb.platform.statistics.result import marked_csv as marked_csv
    from pwavedb.platform.statistics.sample import NO_FINDING as NO_FINDING
    from pwavedb.platform.statistics.table1 import Table1Options as Table1Options
    from pwavedb.platform.statistics.variables import Catalogue as Catalogue
    from pwavedb.platform.statistics.variables import Variable as Variable
    from pwavedb.platform.store.sql import computer_user as computer_user
    from pwavedb.platform.team.admission import AccessLogError as AccessLogError
    from pwavedb.platform.team.admission import Person as Person
    from pwavedb.platform.team.admission import SignInEndedError as SignInEndedError
    from pwavedb.platform.team.admission import Team as Team
    from pwavedb.platform.team.claims import Claims as Claims
    from pwavedb.platform.team.claims import RefusedError as RefusedError
    from pwavedb.platform.team.claims import Role as Role
    from pwavedb.platform.team.claims import lacks_address_or_groups as lacks_address_or_groups
    from pwavedb.platform.team.claims import with_userinfo as with_userinfo
    from pwavedb.platform.team.claims import without_userinfo as without_userinfo
    from pwavedb.platform.team.config import LONGEST_SIGN_IN_HOURS as LONGEST_SIGN_IN_HOURS
    from pwavedb.platform.views.recording import BeatShapes as BeatShapes
    from pwavedb.platform.views.recording import ExerciseTest as ExerciseTest
    from pwavedb.platform.views.recording import PLoop as PLoop
    from pwavedb.platform.views.recording import PWindows as PWindows
    from pwavedb.platform.views.recording import SeparatedBeat as SeparatedBeat
    from pwavedb.platform.views.recording import StoredRecording as StoredRecording
    from pwavedb.platform.views.recording import Strip as Strip
    from pwavedb.platform.views.sql import EXAMPLES as EXAMPLES
else:
    __getattr__ = LazyNames(__name__, __file__).load
