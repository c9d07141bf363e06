"""Enough of a Kafka broker for one producer. It lists what it gets in done.txt."""

import re
import socketserver
from struct import pack, unpack

TOPIC = b"\0\6orders"


class Broker(socketserver.StreamRequestHandler):
    def handle(self):
        port = self.server.server_address[1]
        while size := self.rfile.read(4):
            request = self.rfile.read(int.from_bytes(size, "big"))
            kind, version = unpack(">hh", request[:4])
            if kind == 18:  # Which versions are spoken: produce 3, fetch 4, metadata 1.
                reply = pack(">hi12h", 35 if version else 0, 4, 0, 3, 3, 1, 4, 4, 3, 1, 1, 18, 0, 0)
            elif kind == 3:  # One broker, which leads the topic's one partition.
                reply = pack(">iih9sihiih", 1, 1, 9, b"127.0.0.1", port, -1, 1, 1, 0) + TOPIC
                reply += pack(">bih6i", 0, 1, 0, 0, 1, 1, 1, 1, 1)
            else:
                with open("done.txt", "ab") as file:
                    file.write(b"".join(it + b"\n" for it in re.findall(rb"<<(\d+)>>", request)))
                reply = pack(">i", 1) + TOPIC + pack(">iihqqi", 1, 0, 0, 0, -1, 0)
            self.wfile.write(pack(">i", len(reply) + 4) + request[4:8] + reply)
