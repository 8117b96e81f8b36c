"""Saving an object's small attributes by a declared schema, so that a checkpoint can resume at any moment."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray


class SavedAttributes:
    """Each keyword is an attribute's name, with its type. They are saved by name as msgpack, in an array of bytes."""

    def __init__(self, **types: Any) -> None:
        self._names = {name.lstrip("_"): name for name in types}
        fields = [(saved, types[name], msgspec.UNSET) for saved, name in self._names.items()]
        self._decoder = msgspec.msgpack.Decoder(msgspec.defstruct("Saved", fields), dec_hook=_from_plain)

    def of(self, owner: object) -> NDArray[np.uint8]:
        values = {saved: getattr(owner, name) for saved, name in self._names.items()}
        return np.frombuffer(msgspec.msgpack.encode(values, enc_hook=_to_plain), np.uint8)

    def restore(self, owner: object, array: NDArray) -> None:
        """An attribute that is new since the array was saved stays as it is."""
        values = self._decoder.decode(array.tobytes())
        for saved, name in self._names.items():
            if (value := getattr(values, saved)) is not msgspec.UNSET:
                setattr(owner, name, value)


def running_state(parts: Mapping[str, Any]) -> dict[str, NDArray]:
    """Of some objects, by name. The class of each has a `SavedAttributes` called SAVED."""
    return {name: part.SAVED.of(part) for name, part in parts.items()}


def restore_running_state(parts: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> None:
    """A part that was not saved, such as a channel that is new since, stays as it is."""
    for name, part in parts.items():
        if name in arrays:
            part.SAVED.restore(part, arrays[name])


def _to_plain(value: Any) -> Any:
    return [value.real, value.imag] if isinstance(value, complex) else value.tolist()


def _from_plain(kind: Any, value: Any) -> Any:
    return complex(*value) if kind is complex else np.array(value, np.float64)
