"""An authority that lasts for a test, and the certificates that it signs."""

import ssl
import subprocess
from typing import NamedTuple

KEYS = {"ec": "ec -pkeyopt ec_paramgen_curve:P-256", "rsa": "rsa:2048", "ed25519": "ed25519"}


class Pair(NamedTuple):
    cert: str
    key: str

    @property
    def flags(self):
        return ["--certfile", self.cert, "--keyfile", self.key]


def openssl(*arguments):
    subprocess.run(["openssl", *map(str, arguments)], check=True, capture_output=True)


class Authority:
    def __init__(self, folder, name="authority"):
        self.folder = folder
        self.root = self._make(name, "ec", "-addext", "keyUsage=keyCertSign")

    def sign(self, name, kind="ec"):
        """A certificate that serves for 127.0.0.1, or for a client."""
        extensions = ["subjectAltName=IP:127.0.0.1", "basicConstraints=CA:FALSE"]
        flags = [word for extension in extensions for word in ("-addext", extension)]
        return self._make(name, kind, "-CA", self.root.cert, "-CAkey", self.root.key, *flags)

    def client(self, *protocols, showing=None):
        """What a client needs that trusts this authority, and offers `protocols` by ALPN."""
        context = ssl.create_default_context(cafile=self.root.cert)
        if protocols:
            context.set_alpn_protocols(protocols)
        if showing:
            context.load_cert_chain(*showing)
        return context

    def _make(self, name, kind, *flags):
        pair = Pair(f"{self.folder}/{name}.crt", f"{self.folder}/{name}.key")
        new = ["req", "-x509", "-noenc", "-newkey", *KEYS[kind].split(), "-subj", f"/CN={name}"]
        openssl(*new, "-out", pair.cert, "-keyout", pair.key, *flags)
        return pair
