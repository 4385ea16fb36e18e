"""The public names, for type checkers and for `lazy_loader`."""

from .body.opensim.export import inverse_kinematics as inverse_kinematics
from .body.opensim.settings import KinematicsSettings as KinematicsSettings
from .body.settings import FitSettings as FitSettings
from .body.stage import fit as fit
from .data import Body as Body
from .data import BodyTrack as BodyTrack
from .data import Detections as Detections
from .data import Matches as Matches
from .data import Motion as Motion
from .data import Source as Source
from .data import Track as Track
from .data import View as View
from .errors import MocapError as MocapError
from .io.importing import import_path as import_path
from .io.motion.exporting import export as export
from .io.stagefile.edit_list import Edit as Edit
from .io.stagefile.edit_list import read_edits as read_edits
from .io.stagefile.hdf5 import load as load
from .io.stagefile.hdf5 import opened as opened
from .io.stagefile.hdf5 import save as save
from .live.recording import record as record
from .pipeline.api import detect as detect
from .pipeline.api import match as match
from .pipeline.api import run as run
from .pipeline.editing import edit as edit
from .pipeline.editing import undo as undo
from .pipeline.edits.applying import apply_edit as apply_edit
from .pipeline.gait import gait as gait
from .stages.completion.masking import mask as mask
from .stages.completion.settings import CompleteSettings as CompleteSettings
from .stages.completion.settings import MaskSettings as MaskSettings
from .stages.completion.settings import RefineSettings as RefineSettings
from .stages.completion.stage import complete as complete
from .stages.completion.stage import refine as refine
from .stages.detection.settings import DetectSettings as DetectSettings
from .stages.inbetween.settings import InbetweenSettings as InbetweenSettings
from .stages.inbetween.stage import inbetween as inbetween
from .stages.inbetween.stage import regenerate as regenerate
from .stages.matching.settings import MatchSettings as MatchSettings
from .stages.triangulation.settings import TriangulateSettings as TriangulateSettings
from .stages.triangulation.stage import triangulate as triangulate
from .viz.report.page import report as report

__version__: str
