"""The import reads a table with Polars, and each request sums a part of it."""

import polars

table = polars.read_csv(b"shop,sold\n" + b"".join(b"%d,1\n" % (n % 1000) for n in range(10_000)))


def app(environ, start_response):
    shop = environ["PATH_INFO"].strip("/")
    start_response("200 OK", [])
    if not shop:
        return [b"up"]
    return [b"%d" % table.group_by("shop").sum().filter(shop=int(shop))["sold"].item()]
