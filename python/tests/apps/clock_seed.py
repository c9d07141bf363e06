"""The import seeds a generator from the clock, and requests draw voucher codes from it."""

import random
import time

codes = random.Random(time.time_ns())


def app(environ, start_response):
    start_response("200 OK", [])
    return [b"%x" % codes.getrandbits(64)]
