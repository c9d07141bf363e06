"""The import runs an OpenMP region, as PyTorch does when a model is warmed up."""

import ctypes

gomp = ctypes.CDLL("libgomp.so.1")


def team_size():
    members = []
    gomp.GOMP_parallel(ctypes.CFUNCTYPE(None, ctypes.c_void_p)(members.append), None, 2, 0)
    return len(members)


team_size()


def app(environ, start_response):
    body = str(team_size())
    start_response("200 OK", [])
    return [body.encode()]
