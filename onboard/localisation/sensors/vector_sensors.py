"""All of a robot's vector sensors, and keeping their channels' models true while their hard irons are learnt."""

import cmath
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.frontend.sampler import single_reading
from onboard.localisation import tuning
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.sensors.vector_compass import VectorCompass, hard_irons, iron_block
from onboard.localisation.state.bank import FilterBank
from onboard.maths.se2 import Points


class VectorSensors:
    def __init__(self, bank: FilterBank, store: SampleStore, model: ChannelModel, steers: bool) -> None:
        self._bank, self._store, self._model = bank, store, model
        self._compasses = [VectorCompass(bank, vector, model.spacing_m, steers) for vector in range(len(store.vectors))]
        self._mapped_irons = np.zeros(
            len(store.vectors), complex
        )  # as they were when each channel's moments were counted

    @property
    def hard_irons(self) -> Points:
        return hard_irons(self._bank.leader, len(self._compasses))

    def restart(self) -> None:
        for compass in self._compasses:
            compass.restart()

    def guess(self, irons: Floats) -> None:
        for compass, iron in zip(self._compasses, irons, strict=True):
            compass.guess(iron)
        self._mapped_irons[:] = self.hard_irons

    def forget(self, channel: int) -> None:
        """Some of this channel's readings were wild, and so is whatever was learnt from them."""
        for vector, *parts in self._store.vectors.pairs():
            if channel in parts:
                self._compasses[vector].forget()

    def correct_iron(self, vector: int, change: complex) -> None:
        for pose in self._bank.filters:
            pose.mean[pose.states(iron_block(vector))] += change.real, change.imag

    def take(self, readings: Mapping[int, complex], velocity_m_s: complex) -> None:
        """The velocity is in the room's frame."""
        store, model = self._store, self._model
        for vector, *parts in store.vectors.pairs() if readings else ():
            if vector not in readings:
                continue
            field = model.field(parts) if all(model.hyperparameters[part].ready for part in parts) else None
            if self._compasses[vector].is_due:
                is_mapped = field is not None and not store.calibration.visits[0].is_first
                mapped = complex(*(model.hyperparameters[part].mean for part in parts)) * is_mapped
                self._compasses[vector].take(self._corrected(readings[vector], parts, velocity_m_s), field, mapped)
            if not field or store.fixed is not None:
                continue
            if abs(self.hard_irons[vector] - self._mapped_irons[vector]) > tuning.RECOUNTED_SIGMAS * field.sigma:
                self._recount(vector, parts)

    def recount_all(self) -> None:
        """The room's axes have turned, so every vector has other parts along them."""
        for vector, *parts in self._store.vectors.pairs():
            self._recount(vector, parts)

    def parts(self) -> dict[str, Any]:
        """For `running_state`."""
        return {str(vector): compass for vector, compass in enumerate(self._compasses)}

    def arrays(self) -> dict[str, NDArray]:
        return {"mapped_irons": self._mapped_irons.copy().view(np.float64)}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self._mapped_irons.view(np.float64)[:] = arrays["mapped_irons"]

    def _corrected(self, reading: complex, parts: list[int], velocity_m_s: complex) -> complex:
        heading_rad = self._bank.leader.heading_rad
        sample = single_reading(len(self._compasses), velocity_m_s * cmath.rect(1.0, -heading_rad), self._bank.clock_s)
        sample.values[parts] = reading.real, reading.imag
        return complex(*self._store.calibration.corrected_now(sample, heading_rad)[parts])

    def _recount(self, vector: int, parts: list[int]) -> None:
        store = self._store
        self._mapped_irons[vector] = self.hard_irons[vector]
        for part, values in zip(parts, store.room_values(slice(store.size))[:, parts].T, strict=True):
            self._model.recount(part, values)
