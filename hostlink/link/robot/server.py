"""The robot's socket and the thread that serves it. No host can make it wait, or keep more than a short queue."""

import contextlib
import errno
import logging
import socket
import threading
import time
from collections import Counter, deque
from functools import partial

import zmq
from zmq.utils import z85

from hostlink.link.protocol import messages
from hostlink.link.protocol.group_key import publish_group_key, service_runtime_dir
from hostlink.link.protocol.keys import Pairing, RobotKeys
from hostlink.link.protocol.map_messages import GetMapFile, PutMap, PutMapPart
from hostlink.link.protocol.messages import Done, Fetch, GetMap, GetPanorama, Ping, Request, SendFix, Subscribe, encode
from hostlink.link.protocol.settings import Address, LinkSettings
from hostlink.link.protocol.tcp import retry_promptly
from hostlink.link.robot.connection_limiter import NOT_PAIRED, ConnectionLimiter
from hostlink.link.robot.map_exchange import MapExchange
from hostlink.link.robot.peer import Peer
from hostlink.link.robot.published import Published
from hostlink.model.errors import InputError, RunError
from hostlink.model.events import Fix
from hostlink.recording.recorder import Recorder
from hostlink.recording.records import Malformed
from hostlink.recording.streams import Position

MAX_HOSTS = 16
QUEUED_MESSAGES = 16  # a host, each way
DEAD_HOST_S = 20.0
CLOSING_WAIT_S = 4.0
MAX_QUEUED_FIXES = 512
SERVING_DUTY = 0.2  # the share of a core that answering one host's fetches may take
_RECEIVE_BUFFER_BYTES = 32 << 10
_HANG_UP_BYTES = 2 * messages.MAX_REQUEST_BYTES  # ZeroMQ hangs up in silence, so a near miss is let in and counted
_TICK_MS, _IDLE_TICK_MS = 50, 500
_REQUESTS_A_PASS, _PASS_S = 16, 0.01  # so at most 1,600 requests a second are read, however fast they come
_ZAP_ENDPOINT = "inproc://zeromq.zap.01"

logger = logging.getLogger(__name__)


class Server:
    def __init__(
        self, settings: LinkSettings, keys: RobotKeys, published: Published, recorder: Recorder, counts: Counter[str]
    ) -> None:
        self.fixes: deque[Fix] = deque()
        self.maps = MapExchange(counts)
        self.over_budget = False
        self._settings = settings
        self._keys = keys
        self._published = published
        self._recorder = recorder
        self._counts = counts
        self._peers: dict[bytes, Peer] = {}
        self._in_flight: dict[bytes, zmq.MessageTracker] = {}
        self._keys_checked_s = 0.0
        self._closing_at_s: float | None = None
        self._stopping = threading.Event()
        runtime_dir = service_runtime_dir()
        self._needs_keys = settings.needs_pairing or runtime_dir is not None
        secret = self._secret() if self._needs_keys else None
        listener = _listen(Address.parse(settings.listen))
        self.address = Address(*listener.getsockname()[:2])
        group_key = publish_group_key(runtime_dir, self.address.port, secret) if runtime_dir and secret else None
        # The robot's own page is a host too. Its key is stored nowhere.
        self.page_pairing: Pairing | None = None
        self._own_keys = {group_key} if group_key else set()
        if secret and settings.share:
            self.page_pairing = Pairing(zmq.curve_public(secret), zmq.curve_keypair()[1])
            self._own_keys.add(self.page_pairing.host_public)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.linger = 0
        self._authenticator = self._context.socket(zmq.REP)
        self._authenticator.bind(_ZAP_ENDPOINT)
        self._socket = self._open_socket(listener, secret)
        self._limiter = ConnectionLimiter(self._socket, counts)
        self._socket.bind(f"tcp://{self.address}")
        self._thread = threading.Thread(target=self._run, name="link", daemon=True)
        self._thread.start()

    @property
    def host_count(self) -> int:
        return len(self._peers)

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(CLOSING_WAIT_S + 2)

    def _secret(self) -> bytes:
        try:
            return self._keys.secret()
        except OSError as error:
            if self._settings.needs_pairing:
                raise RunError(f"cannot make the link's key: {error}") from error
        return zmq.curve_keypair()[1]  # no host is paired yet, and a full or read-only disk must not stop the robot

    def _open_socket(self, listener: socket.socket, secret: bytes | None) -> zmq.Socket[bytes]:
        router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = 1  # a full queue or a vanished host is reported, rather than dropped in silence
        router.sndhwm = router.rcvhwm = QUEUED_MESSAGES
        router.maxmsgsize = _HANG_UP_BYTES
        router.tcp_maxrt = int(DEAD_HOST_S * 1000)
        router.ipv6 = listener.family == socket.AF_INET6
        if secret:
            router.curve_secretkey = secret
            router.curve_server = True
            router.zap_domain = b"fieldslap"
        router.use_fd = listener.detach()
        return router

    def _run(self) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._authenticator, zmq.POLLIN)
        poller.register(self._limiter.monitor, zmq.POLLIN)
        while not self._finished():
            ready = dict(poller.poll(_TICK_MS if self._peers or len(self._limiter) else _IDLE_TICK_MS))
            try:
                if self._authenticator in ready:
                    self._answer_handshake()
                if self._socket in ready:
                    self._read_requests()
                self._limiter.enforce({peer.descriptor for peer in self._peers.values()})
                self._serve_peers()
            except Exception:  # the robot's mapping must outlive a fault in its telemetry
                if not self._counts["link faults"]:
                    logger.exception("the link failed, and carries on")
                self._counts["link faults"] += 1
                self._peers.clear()
            if ready:
                time.sleep(_PASS_S)
        self._limiter.close()
        self._context.destroy(linger=100)

    def _finished(self) -> bool:
        if not self._stopping.is_set():
            return False
        if self._closing_at_s is None:
            self._closing_at_s = time.monotonic() + CLOSING_WAIT_S
            for peer in list(self._peers.values()):
                self._send_closing(peer)
        return time.monotonic() > self._closing_at_s or not any(peer.recording for peer in self._peers.values())

    def _send_closing(self, peer: Peer) -> None:
        if peer.live:
            peer.push_poses(self._published)
        peer.send(encode(messages.Closing()))

    def _allowed_keys(self) -> set[bytes]:
        keys = set(self._own_keys)
        with contextlib.suppress(OSError):
            keys.update(self._keys.hosts())
        return keys

    def _answer_handshake(self) -> None:
        """ZeroMQ asks whether to let a key in, by its authentication protocol (RFC 27)."""
        version, request_id, _, source, _, mechanism, *credentials = self._authenticator.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        paired = key in self._allowed_keys()
        self._authenticator.send_multipart(
            [version, request_id, b"200" if paired else b"400", b"", key if paired else b"", b""]
        )
        if not paired:
            if not self._counts[NOT_PAIRED]:
                logger.warning("refused %s, which is not paired; see `fieldslap pair`", source.decode(errors="replace"))
            self._counts[NOT_PAIRED] += 1

    def _read_requests(self) -> None:
        for _ in range(_REQUESTS_A_PASS):
            try:
                route, frame, *surplus = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            self._limiter.heard(descriptor := _descriptor_of(frame))
            if len(frame) > messages.MAX_REQUEST_BYTES:
                self._counts["oversized requests"] += 1
                continue
            try:
                if surplus:
                    raise Malformed("more than one frame")
                request = messages.decode_request(frame.bytes)
            except Malformed:
                self._counts["malformed requests"] += 1
                continue
            if isinstance(request, Subscribe):
                key = str(frame.get("User-Id")).encode() if self._needs_keys else b""  # type: ignore[arg-type]
                self._admit(route.bytes, descriptor, key, request)
            elif peer := self._peers.get(route.bytes):
                self._handle(peer, request)
            else:
                self._counts["requests from hosts that had not subscribed"] += 1

    def _admit(self, route: bytes, descriptor: int, key: bytes, request: Subscribe) -> None:
        if route in self._peers:
            self._counts["malformed requests"] += 1
        elif self._needs_keys and key not in self._allowed_keys():
            self._send(route, encode(messages.Refused("revoked")))
        elif len(self._peers) >= MAX_HOSTS:
            self._counts["connections refused: too many hosts"] += 1
            self._send(route, encode(messages.Refused("busy")))
        else:
            next_pose, origin = self._published.cut[0], self._recorder.origin
            # The newest pose is sent at once, so that a host sees where a silent robot is.
            peer = Peer(partial(self._send, route), self._settings, next_pose - 1, time.monotonic())
            peer.live, peer.sparse, peer.key, peer.descriptor = request.live, request.sparse, key, descriptor
            peer.wants_readings = request.readings
            self._peers[route] = peer
            peer.send(encode(messages.Hello(messages.PROTOCOL_VERSION, origin.log_id, origin.session, next_pose)))
            if self._closing_at_s is not None:
                self._send_closing(peer)

    def _handle(self, peer: Peer, request: Request) -> None:
        match request:
            case Ping():
                cut = self._published.cut
                peer.send(encode(messages.Pong(request.echo, time.monotonic(), *cut, *peer.fix_tally)))
            case SendFix():
                self._take_fix(peer, request)
            case Done():
                peer.recording = False
            case PutMap():
                peer.send(encode(self.maps.incoming.answer(request)))
            case PutMapPart():
                self.maps.incoming.add(request)
            case Fetch() | GetMap() | GetPanorama() | GetMapFile():
                peer.request = request
                peer.recording |= isinstance(request, Fetch)

    def _take_fix(self, peer: Peer, fix: SendFix) -> None:
        now_s = time.monotonic()
        if not -messages.MAX_FIX_LEAD_S <= now_s - fix.time_s <= messages.MAX_FIX_AGE_S:
            self._counts["fixes refused: too old, or from the future"] += 1
            peer.fix_tally[1] += 1
        elif len(self.fixes) >= MAX_QUEUED_FIXES:
            self._counts["fixes refused: too many"] += 1
            peer.fix_tally[1] += 1
        else:
            self.fixes.append(Fix(min(fix.time_s, now_s), fix.x_m, fix.y_m, fix.sigma_m))
            peer.fix_tally[0] += 1

    def _serve_peers(self) -> None:
        now_s = time.monotonic()
        self.maps.expire(now_s)
        if self._peers and self._needs_keys and now_s - self._keys_checked_s > 1:
            self._keys_checked_s, hosts = now_s, self._allowed_keys()
            for route in [route for route, peer in self._peers.items() if peer.key not in hosts]:
                self._peers.pop(route).send(encode(messages.Refused("revoked")))
        for route, peer in list(self._peers.items()):
            peer.push(self._published, now_s)
            if peer.request and peer.bulk.level_bytes > 0 and self._last_reply_is_sent(route):
                self._answer(route, peer, peer.request)
            if now_s - peer.sent_s > DEAD_HOST_S:
                self._counts["hosts dropped for not reading"] += 1
                self._peers.pop(route, None)
        self._in_flight = {route: tracker for route, tracker in self._in_flight.items() if route in self._peers}
        self.over_budget = any(peer.over_budget for peer in self._peers.values())

    def _last_reply_is_sent(self, route: bytes) -> bool:
        """One large reply at a time, so that live data never queues behind more, and memory stays small."""
        return route not in self._in_flight or self._in_flight[route].done

    def _answer(self, route: bytes, peer: Peer, request: Fetch | GetMap | GetPanorama | GetMapFile) -> None:
        peer.request, began_s = None, time.thread_time()
        reply: messages.Reply
        if isinstance(request, Fetch):
            wanted = Position(request.session, request.sequence)
            batch = self._recorder.streams[request.stream].read(
                wanted, min(request.max_bytes, messages.MAX_BATCH_BYTES)
            )
            deflated = messages.deflate_records(batch.records)
            reply = messages.Records(request.stream, *batch.first, batch.more, batch.config, deflated)
        elif isinstance(request, GetMap):
            peer.push_health(self._published)  # a capture's summary wants the last counts too
            reply = self._published.map_part(request)
        elif isinstance(request, GetMapFile):
            reply = self.maps.outgoing.answer(request)
        else:
            reply = self._published.panorama_after(request.revision)
        data = encode(reply)
        # A small reply can take a long search, so time is charged for too.
        peer.bulk.spend(max(len(data), (time.thread_time() - began_s) / SERVING_DUTY * peer.bulk.rate_bytes_s))
        peer.send(data)

    def _send(self, route: bytes, data: bytes) -> bool:
        try:
            if len(data) < zmq.COPY_THRESHOLD:
                self._socket.send_multipart([route, data], zmq.NOBLOCK)
            else:
                self._socket.send(route, zmq.NOBLOCK | zmq.SNDMORE)
                self._in_flight[route] = self._socket.send(data, zmq.NOBLOCK, copy=False, track=True)
        except zmq.ZMQError as error:
            if error.errno == zmq.EHOSTUNREACH:
                self._peers.pop(route, None)
            elif error.errno != zmq.EAGAIN:
                raise
            return False
        return True


def _descriptor_of(frame: zmq.Frame) -> int:
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return -1


def _listen(address: Address) -> socket.socket:
    """Bound here and not by ZeroMQ, because connections inherit its TCP options."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        listener = socket.create_server(address, family=family, backlog=32)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise RunError(f"link.listen: {address} is in use; is another `fieldslap run` running?") from error
        cause = "it is not an address of this machine" if error.errno == errno.EADDRNOTAVAIL else error.strerror
        raise InputError(f"link.listen: cannot listen on {address}: {cause}") from error
    listener.setblocking(False)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    retry_promptly(listener)
    return listener
