"""A host's connection to one robot. It reconnects by itself, and knows why it is down."""

import contextlib
import math
import socket
import time
from collections import Counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from hostlink.link.protocol import messages
from hostlink.link.protocol.group_key import load_group_key, service_runs_here
from hostlink.link.protocol.keys import Pairing, how_to_pair, load_pairing, paired_robots
from hostlink.link.protocol.messages import PROTOCOL_VERSION, Hello, Refused, Reply, Request, Subscribe
from hostlink.link.protocol.settings import Address
from hostlink.link.protocol.tcp import borrowed, received_bytes, retry_promptly
from hostlink.model.errors import InputError
from hostlink.recording.records import Malformed

MALFORMED_MESSAGES = "malformed messages"
SILENCE_S = 10.0  # a live robot sends every 2 s
CONNECT_TIMEOUT_S = 3.5
RETRY_S, REFUSED_RETRY_S = 0.25, 2.0
FAILURES_IN_A_ROW = 3
_MESSAGES_A_CALL = 64
_REFUSALS = (zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_CONNECT_RETRIED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)


class Connection:
    """For one thread at a time. A Hello begins each stretch in which messages arrive complete and in order."""

    def __init__(self, address: str, live: bool = True, pairing: Pairing | None = None, readings: bool = False) -> None:
        self.address = Address.parse(address)
        self.hello: Hello | None = None  # None while the link is down
        self.problem = "no answer yet"
        self.refusal: str | None = None  # a problem that waiting will not cure
        self.heard_s: float | None = None
        self.partial_received_s = -math.inf  # when part of a long message last came
        self.received_bytes = 0
        self.counts: Counter[str] = Counter()
        self._subscription = Subscribe(PROTOCOL_VERSION, live, sparse=True, readings=readings)
        self._is_trying_a_code = pairing is not None
        self._pairing = pairing or load_pairing(self.address)
        if self._pairing is None and not self.address.is_loopback:
            others = f" (it is paired with {', '.join(known)})" if (known := paired_robots()) else ""
            raise InputError(f"{self.address}: this host is not paired with it{others}; {how_to_pair(self.address)}")
        self._group_key: Pairing | None = None  # the one that this attempt uses
        self._sockets: tuple[zmq.Socket[bytes], zmq.Socket[bytes]] | None = None
        self._retry_at_s = self._active_s = 0.0
        self._handshake_done = False
        self._descriptor = -1
        self._tcp_bytes: int | None = None
        self._hang_ups = self._quick_failures = self._failed_handshakes = 0

    @property
    def is_shut(self) -> bool:
        """Attempts fail at once: the service is stopped, or this host has no network. An outage is only silent."""
        return max(self._hang_ups, self._quick_failures) >= FAILURES_IN_A_ROW

    def send(self, request: Request) -> bool:
        """Never waits: returns false if the link is down or its queue is full."""
        if self._sockets is None or self.hello is None:
            return False
        try:
            self._sockets[0].send(messages.encode(request), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout_s: float, wake: socket.socket | None = None) -> list[Reply]:
        """What has arrived, after waiting until there is something, `wake` is readable or the time is up."""
        if self._sockets is None and time.monotonic() >= self._retry_at_s:
            self._open()
        poller = zmq.Poller()
        for source in (*(self._sockets or ()), *([wake] if wake else [])):
            poller.register(source, zmq.POLLIN)
        if not poller.sockets:
            time.sleep(timeout_s)
            return []
        poller.poll(int(timeout_s * 1000))
        # A hang-up is acted on only once its last messages have been handed over.
        if replies := self._read_messages():
            self._tcp_bytes = None
            return replies
        self._read_events()
        self._check_partial_message()
        if self._sockets and time.monotonic() - self._active_s > SILENCE_S:
            self.reconnect("no answer" if self.heard_s is None else "out of reach", retry_s=0)
        return []

    def reconnect(self, problem: str, retry_s: float = RETRY_S) -> None:
        self.close()
        self.problem = self.refusal or problem
        self._retry_at_s = time.monotonic() + retry_s

    def close(self, linger_ms: int = 0) -> None:
        if self._sockets:
            dealer, monitor = self._sockets
            dealer.disable_monitor()
            monitor.close(linger=0)
            dealer.close(linger=linger_ms)
        self._sockets = self.hello = None

    def _open(self) -> None:
        # A new socket each time, so that nothing queued for the last connection reaches the next.
        dealer: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        dealer.linger = 0
        dealer.sndhwm, dealer.rcvhwm = 256, _MESSAGES_A_CALL
        dealer.maxmsgsize = messages.MAX_REPLY_BYTES
        dealer.connect_timeout = int(CONNECT_TIMEOUT_S * 1000)
        dealer.reconnect_ivl = int(RETRY_S * 1000)
        dealer.ipv6 = ":" in self.address.host
        # The group's key is read each time, since the service makes a new one at each start.
        self._group_key = self._current_group_key()
        if pairing := self._group_key or self._pairing:
            dealer.curve_serverkey = pairing.robot_public
            dealer.curve_publickey = pairing.host_public
            dealer.curve_secretkey = pairing.host_secret
        self._sockets = (dealer, dealer.get_monitor_socket(_EVENTS))
        self._active_s, self._handshake_done = time.monotonic(), False
        dealer.connect(f"tcp://{self.address}")
        with contextlib.suppress(zmq.Again):  # the handshake has failed already, and the monitor will say why
            dealer.send(messages.encode(self._subscription), zmq.NOBLOCK)

    def _current_group_key(self) -> Pairing | None:
        return None if self._is_trying_a_code else load_group_key(self.address)

    def _check_partial_message(self) -> None:
        """On a bad link one camera frame can outlast SILENCE_S, and reconnecting would only begin it again."""
        if self.hello and (now_s := time.monotonic()) - self._active_s > SILENCE_S / 3:
            with borrowed(self._descriptor) as connection:
                before, self._tcp_bytes = self._tcp_bytes, received_bytes(connection) if connection else None
                if before is not None and self._tcp_bytes != before:
                    self._active_s = self.partial_received_s = now_s

    def _refuse(self, cause: str) -> None:
        self.refusal = cause
        self.reconnect(cause, REFUSED_RETRY_S)

    def _read_messages(self) -> list[Reply]:
        replies: list[Reply] = []
        for _ in range(_MESSAGES_A_CALL):
            if self._sockets is None or not int(self._sockets[0].get(zmq.EVENTS)) & zmq.POLLIN:
                break
            data = self._sockets[0].recv()
            self.received_bytes += len(data)
            try:
                reply = messages.decode_reply(data)
            except Malformed:
                self.counts[MALFORMED_MESSAGES] += 1
                continue
            if isinstance(reply, Refused | Hello):
                self._on_hello(reply)
            if self.hello:
                self.heard_s = self._active_s = time.monotonic()
                replies.append(reply)
            if isinstance(reply, Hello):
                break
        return replies

    def _on_hello(self, reply: Hello | Refused) -> None:
        if isinstance(reply, Refused) and reply.cause == "busy":
            self.reconnect("the robot has too many hosts", REFUSED_RETRY_S)
        elif isinstance(reply, Refused):
            self._refuse(f"the robot has revoked this host's pairing; {how_to_pair(self.address)}")
        elif reply.version > PROTOCOL_VERSION:
            self._refuse(f"the robot runs a newer fieldslap (messages {reply.version}, here {PROTOCOL_VERSION})")
        else:
            self.hello, self.refusal, self.problem = reply, None, ""
            self._hang_ups = self._quick_failures = self._failed_handshakes = 0

    def _read_events(self) -> None:
        while self._sockets and self._sockets[1].poll(0) and not self._sockets[0].poll(0):
            report = recv_monitor_message(self._sockets[1])
            event, took_s = report["event"], time.monotonic() - self._active_s
            self._active_s = time.monotonic()
            if event == zmq.EVENT_CONNECT_RETRIED:
                self._quick_failures = self._quick_failures + 1 if took_s < CONNECT_TIMEOUT_S / 2 else 0
                cause = "cannot connect; is `fieldslap run` running there?" if self._quick_failures else "out of reach"
                self.problem = self.refusal or cause
            elif event == zmq.EVENT_CONNECTED:
                self._quick_failures, self._descriptor = 0, int(report["value"])
                with borrowed(self._descriptor) as connection:
                    if connection:
                        retry_promptly(connection)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._handshake_done = True
            elif event in _REFUSALS and self._group_key != self._current_group_key():
                self.reconnect("the robot has just started")
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._refuse(
                    f"the robot does not know this host, or has revoked its pairing; {how_to_pair(self.address)}"
                )
            elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                self._refuse(self._mismatch())
            elif self._handshake_done:
                self.reconnect("the robot hung up")
            else:
                self._explain_hang_up()

    def _explain_hang_up(self) -> None:
        """A robot just hangs up when its key is not the one that we hold, but so does a tunnel to nothing."""
        if not _is_zeromq(self.address):
            self._hang_ups, self._failed_handshakes = self._hang_ups + 1, 0
            self.reconnect("no robot is behind that port; is `fieldslap run` running there?")
            return
        self._hang_ups, self._failed_handshakes = 0, self._failed_handshakes + 1
        if self._failed_handshakes >= FAILURES_IN_A_ROW:
            self._refuse(self._mismatch())
        else:
            self.reconnect("the robot hung up")

    def _mismatch(self) -> str:
        if self._pairing is None and self.address.is_loopback and service_runs_here():
            return f"this account may not use it; use sudo, join the group fieldslap, or {how_to_pair(self.address)}"
        if self._pairing is None:
            return f"it needs pairing, or is not a fieldslap robot; {how_to_pair(self.address)}"
        unpaired = f", or `fieldslap pair forget {self.address}` if it needs none" if self.address.is_loopback else ""
        return f"the pairing stored here is not this robot's; {how_to_pair(self.address)}{unpaired}"


def _is_zeromq(address: Address) -> bool:
    try:
        with socket.create_connection(address, timeout=1.0) as probe:
            return probe.recv(1) == b"\xff"  # how its greeting begins
    except OSError:
        return False
