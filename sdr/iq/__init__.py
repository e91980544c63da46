"""IQ recordings: files of many kinds read in pieces, and SigMF written as it arrives."""

from .datatypes import RecordingError
from .opening import open_recording
from .recording import Annotation, Recording, Segment
from .writer import SigmfWriter

__all__ = ["Annotation", "Recording", "RecordingError", "Segment", "SigmfWriter", "open_recording"]
