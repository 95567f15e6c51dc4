"""What every recorder of frames does. A frame is a solve's fields at one of the times that the user asked for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from ...model.frame import Frame
from ..job import Job


class FrameStore(Protocol):
    """Where a solve's frames go. Frames are numbered from 0, in the order of their times."""

    #: The folder for frames that each rank writes by itself. With None, those are not kept.
    frame_folder: Path | None

    def keep(self, number: int, frame: Frame) -> None:
        """Store a whole frame, on rank 0."""

    def frame(self, number: int) -> Frame:
        """Return a whole frame that was stored, on rank 0."""


class FrameQuality(NamedTuple):
    """How good a solve's frames are, in shares of the inlet level."""

    #: Each frame's largest difference from that of another solve. It is empty if frames are not compared.
    distances: np.ndarray
    #: Each frame's lowest concentration.
    lowest: np.ndarray


class FrameRecorder(ABC):
    """An observer of one solve, which records a frame as the solve passes each of some `times`, in s and in order."""

    def __init__(self, times: Sequence[float], store: FrameStore) -> None:
        self._times = times
        self._store = store
        self._next: int | None = None

    def __call__(self, job: Job) -> None:
        """Record the frames whose times the job has reached since the last call."""
        if self._next is None:
            # A resumed run recorded the frames up to its checkpoint before it was stopped.
            self._next = int(np.searchsorted(self._times, job.run.time, side="right")) if job.run.steps else 0
        while self._next < len(self._times) and self._times[self._next] <= job.run.time:
            self._record(job, self._next, job.run.state_at(self._times[self._next]))
            self._next += 1

    @abstractmethod
    def _record(self, job: Job, number: int, state: np.ndarray) -> None:
        """Record the frame of this number, from this rank's state at its time. All ranks call this together."""

    @abstractmethod
    def frames_to_compare(self) -> list[Frame]:
        """Return, on rank 0, the store's frames for another solve's `assess`, or none if frames are not compared."""

    @abstractmethod
    def assess(self, baseline: list[Frame], levels: np.ndarray) -> FrameQuality:
        """Judge the recorded frames, on rank 0, against another solve's. `levels` has each solute's, in mol/m^3."""
