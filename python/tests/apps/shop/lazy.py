"""The same app, imported by its first request."""


def app(environ, start_response):
    from shop import web

    return web.app(environ, start_response)
