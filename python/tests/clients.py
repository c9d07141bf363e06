"""HTTP/1.1 and HTTP/2 behind one interface. Each sends just what it is told to, and never retries."""

import collections
import http.client
import socket

import h2.config
import h2.connection
import h2.events
from harness import PATIENCE


class Cut(Exception):
    """A response ended in a way that shows that it is not whole."""


def connect(port, context=None):
    client = socket.create_connection(("127.0.0.1", port), PATIENCE)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return context.wrap_socket(client, server_hostname="127.0.0.1") if context else client


class Client:
    def __init__(self, port, context=None):
        self.socket = connect(port, context)
        self.scheme = "https" if context else "http"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def ask(self, target, method="GET", headers=None, body=None):
        """The status, the headers and the body. A request's body goes with no declared length."""
        self.start(target, method, headers, has_body=body is not None)
        if body is not None:
            self.finish(body)
        return *self.head(), self.rest()

    def rest(self):
        return b"".join(iter(lambda: self.read(1 << 20), b""))


class Http1(Client):
    version = "1.1"

    def start(self, target, method="GET", headers=None, has_body=False):
        headers = {"host": "localhost", **(headers or {})}
        self.method, self.is_chunked = method, has_body and "content-length" not in headers
        if self.is_chunked:
            headers["transfer-encoding"] = "chunked"
        lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers.items()), "", ""]
        self.socket.sendall("\r\n".join(lines).encode("latin-1"))

    def finish(self, body):
        self.socket.sendall(b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body) if self.is_chunked else body)

    def interim(self):
        with self.socket.makefile("rb", buffering=0) as lines:
            status, _ = lines.readline(), lines.readline()
        return int(status.split()[1])

    def head(self):
        self.response = http.client.HTTPResponse(self.socket, method=self.method)
        self.response.begin()
        return self.response.status, dict(self.response.getheaders())

    def read(self, most):
        try:
            data = self.response.read(most)
        except (http.client.IncompleteRead, ConnectionError) as error:
            raise Cut from error
        if not data and self.response.length:
            raise Cut
        return data


class Http2(Client):
    version = "2"

    def __init__(self, port, context=None):
        super().__init__(port, context)
        settings = h2.config.H2Configuration(header_encoding="latin-1", validate_outbound_headers=False)
        self.state = h2.connection.H2Connection(settings)
        self.state.initiate_connection()
        self.events = collections.deque()

    def start(self, target, method="GET", headers=None, has_body=False):
        fields = {":method": method, ":scheme": self.scheme, ":authority": "localhost", ":path": target}
        self.stream, self.has_ended = self.state.get_next_available_stream_id(), False
        self.state.send_headers(self.stream, [*fields.items(), *(headers or {}).items()], not has_body)
        self._flush()

    def finish(self, body):
        body = memoryview(body)
        while body:
            room = min(self.state.local_flow_control_window(self.stream), 16 << 10)
            if room:
                self.state.send_data(self.stream, bytes(body[:room]))
                body = body[room:]
            else:
                self._receive()
        self.state.end_stream(self.stream)
        self._flush()

    def interim(self):
        return int(dict(self._next(h2.events.InformationalResponseReceived).headers)[":status"])

    def head(self):
        headers = dict(self._next(h2.events.ResponseReceived).headers)
        return int(headers.pop(":status")), headers

    def read(self, _most):
        """One frame's data, which is 16 KiB at most."""
        while not self.has_ended:
            event = self._next(h2.events.DataReceived, h2.events.StreamEnded)
            self.has_ended = isinstance(event, h2.events.StreamEnded)
            if not self.has_ended and event.data:
                self.state.acknowledge_received_data(event.flow_controlled_length, self.stream)
                self._flush()
                return event.data
        return b""

    def _next(self, *kinds):
        while True:
            while not self.events:
                self._receive()
            event = self.events.popleft()
            if getattr(event, "stream_id", None) == self.stream:
                if isinstance(event, kinds):
                    return event
                if isinstance(event, h2.events.StreamReset):
                    raise Cut

    def _receive(self):
        self._flush()
        if not (data := self.socket.recv(1 << 16)):
            raise Cut
        self.events.extend(self.state.receive_data(data))

    def _flush(self):
        if data := self.state.data_to_send():
            self.socket.sendall(data)
