"""A thread that checks the maps that hosts send, and makes the ones that they ask for."""

import hashlib
import logging
import threading

from hostlink.model.errors import InputError, RunError
from onboard.runtime.heap import release_free_pages
from onboard.saved_map.file import decode_map
from onboard.service.loop import LiveLoop
from onboard.service.saved_maps.files import MapFile, encoded_map
from onboard.service.saved_maps.taking import take_from_host

log = logging.getLogger(__name__)

POLL_S = 0.2
LOOP_WAIT_S = 30.0


class HostMaps:
    def __init__(self, loop: LiveLoop) -> None:
        self._loop, self._exchange = loop, loop.link.maps
        self._closed = threading.Event()
        threading.Thread(target=self._serve, name="host maps", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _serve(self) -> None:
        incoming, outgoing = self._exchange.incoming, self._exchange.outgoing
        while not self._closed.wait(POLL_S):
            if incoming.waiting:
                self._receive()
                release_free_pages()
            if outgoing.begin():
                try:
                    outgoing.offer(encoded_map(self._loop.call(self._loop.engine.snapshot, LOOP_WAIT_S)))
                except Exception as error:  # the host is told, and the robot drives on
                    outgoing.fail(_cause(error))
                release_free_pages()

    def _receive(self) -> None:
        if (data := self._exchange.incoming.take()) is None:
            return
        refusal = None
        try:
            file = MapFile(decode_map(data, "the map that was sent"), hashlib.sha256(data).hexdigest())
            del data
            take_from_host(self._loop, file)
        except Exception as error:  # likewise
            refusal = _cause(error)
            log.warning("refused a map from a host: %s", refusal)
        self._exchange.incoming.conclude(refusal)


def _cause(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, TimeoutError):
        return "the robot's loop is not answering"
    log.error("exchanging a map failed", exc_info=error)
    return f"the robot failed on it: {error!r}"
