"""The import starts APScheduler, and each request gives it a job to do in a moment."""

from apscheduler.schedulers.background import BackgroundScheduler

scheduler = BackgroundScheduler(timezone="UTC")
scheduler.start()


def note(name):
    with open("done.txt", "a") as file:
        file.write(name + "\n")


def app(environ, start_response):
    if name := environ["PATH_INFO"].strip("/"):
        scheduler.add_job(note, args=[name], misfire_grace_time=None)
    start_response("200 OK", [])
    return [b"accepted"]
