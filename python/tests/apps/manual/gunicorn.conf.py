workers = 2


def post_fork(server, worker):
    server.log.info("worker %s has started", worker.pid)
