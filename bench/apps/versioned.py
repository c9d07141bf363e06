"""Django, with a page that says what the file `version` held when it was imported."""

from pathlib import Path

import django_page
from django.http import HttpResponse
from django.urls import path

FILE = Path("version")
VERSION = FILE.read_bytes() if FILE.exists() else b"first"
app = django_page.app
django_page.urlpatterns.append(path("", lambda _: HttpResponse(VERSION)))
