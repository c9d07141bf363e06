"""A Django page with a path parameter and a small template, behind the usual middleware."""

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.template import Context, Engine
from django.urls import path

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="for a benchmark",
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
    ],
)
app = get_wsgi_application()
PAGE = Engine().from_string("<h1>{{ q }}</h1>{% for row in rows %}<p>Item {{ row }}</p>{% endfor %}")


def item(request: HttpRequest, number: int) -> HttpResponse:
    return HttpResponse(PAGE.render(Context({"q": request.GET["q"], "rows": range(number)})))


urlpatterns = [path("items/<int:number>", item)]
