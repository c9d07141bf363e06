"""A Django app on PostgreSQL whose every answer can be checked. It keeps its connections open."""

import json
import os
from urllib.parse import urlsplit

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import connection, transaction
from django.http import HttpResponse
from django.urls import path

url = urlsplit(os.environ["DATABASE_URL"])
database = {"NAME": url.path[1:], "USER": url.username, "HOST": url.hostname, "PORT": url.port}
settings.configure(
    ALLOWED_HOSTS=["*"],
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "CONN_MAX_AGE": None, **database}},
    ROOT_URLCONF=__name__,
    SECRET_KEY="test",
)
app = get_wsgi_application()

with connection.cursor() as cursor:
    cursor.execute("create table if not exists entries (number bigint primary key, worker int)")


def enter(_, number):
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("insert into entries values (%s, %s)", [number, os.getpid()])
        cursor.execute("select number * 3, pg_backend_pid() from entries where number = %s", [number])
        return HttpResponse(json.dumps([*cursor.fetchone(), os.getpid()]))


urlpatterns = [path("<int:number>", enter)]
