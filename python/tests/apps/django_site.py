"""A Django site in one file: the admin, logins, sessions, uploads and a search, over sqlite.

The import makes the database, in SITE_DIRECTORY if that is set, with a user `ada` whose password is
`secret`. Paths to try: /login/, /search?q=user1 and /admin/login/.
"""

import hashlib
import os
import tempfile

from django.conf import settings
from django.core.wsgi import get_wsgi_application

DIRECTORY = os.environ.get("SITE_DIRECTORY") or tempfile.mkdtemp(prefix="django-site-")
DATABASE = os.path.join(DIRECTORY, "django.sqlite3")
TEMPLATES = {
    "registration/login.html": "<form method=post>{% csrf_token %}{{ form.as_p }}</form>",
    "search.html": "<ul>{% for user in users %}<li>{{ user.username|title }}{% endfor %}</ul>",
}

settings.configure(
    SECRET_KEY="for tests only",
    ALLOWED_HOSTS=["127.0.0.1", "localhost"],
    ROOT_URLCONF=__name__,
    LOGIN_URL="/login/",
    LOGIN_REDIRECT_URL="/me/",
    STATIC_URL="/static/",
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": DATABASE, "CONN_MAX_AGE": 60}},
    INSTALLED_APPS=[
        f"django.contrib.{app}"
        for app in ("admin", "auth", "contenttypes", "sessions", "messages", "staticfiles")
    ],
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
        "django.middleware.clickjacking.XFrameOptionsMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {
                "loaders": [
                    (
                        "django.template.loaders.cached.Loader",
                        [
                            ("django.template.loaders.locmem.Loader", TEMPLATES),
                            "django.template.loaders.app_directories.Loader",
                        ],
                    )
                ],
                "context_processors": [
                    "django.template.context_processors.request",
                    "django.contrib.auth.context_processors.auth",
                    "django.contrib.messages.context_processors.messages",
                ],
            },
        }
    ],
)
application = get_wsgi_application()

# These need the settings above.
from django.contrib import admin  # noqa: E402
from django.contrib.auth.decorators import login_required  # noqa: E402
from django.contrib.auth.models import User  # noqa: E402
from django.contrib.auth.views import LoginView  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.http import FileResponse, JsonResponse  # noqa: E402
from django.shortcuts import render  # noqa: E402
from django.urls import path  # noqa: E402


@login_required
def me(request):
    return JsonResponse({"user": request.user.username})


def search(request):
    users = User.objects.filter(username__contains=request.GET.get("q", "")).order_by("username")
    return render(request, "search.html", {"users": users[:20]})


@login_required
def upload(request):
    data = request.FILES["file"].read()
    digest = hashlib.sha256(data).hexdigest()
    with open(os.path.join(DIRECTORY, digest), "wb") as stored:
        stored.write(data)
    return JsonResponse({"digest": digest}, status=201)


def download(request, digest):
    return FileResponse(open(os.path.join(DIRECTORY, digest), "rb"))


urlpatterns = [
    path("admin/", admin.site.urls),
    path("login/", LoginView.as_view()),
    path("me/", me),
    path("search", search),
    path("uploads/", upload),
    path("uploads/<slug:digest>", download),
]

if not os.path.exists(DATABASE):
    call_command("migrate", verbosity=0)
    User.objects.create_superuser("ada", password="secret")
    User.objects.bulk_create(User(username=f"user{number}") for number in range(200))
