"""With Channels, and with users and sessions in a database in $SITE_DIRECTORY."""

import os

from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.management import call_command

from . import events, summary, zeros

settings.configure(
    SECRET_KEY="test",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    DATABASES={
        "default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{os.environ['SITE_DIRECTORY']}/db"}
    },
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    CHANNEL_LAYERS={"default": {"BACKEND": "channels.layers.InMemoryChannelLayer"}},
)
handler = get_asgi_application()

# These need the apps to be loaded.
from channels.auth import AuthMiddlewareStack  # noqa: E402
from channels.generic.websocket import AsyncWebsocketConsumer  # noqa: E402
from channels.routing import ProtocolTypeRouter, URLRouter  # noqa: E402
from django.contrib import auth  # noqa: E402
from django.http import FileResponse, HttpResponseRedirect, JsonResponse, StreamingHttpResponse  # noqa: E402
from django.urls import path  # noqa: E402


def login(request):
    if user := auth.authenticate(username=request.POST["name"], password=request.POST["password"]):
        auth.login(request, user)
    return HttpResponseRedirect("/me", status=303)


async def stream(request):
    return StreamingHttpResponse(events("endless" in request.GET), content_type="text/event-stream")


class Flood(StreamingHttpResponse):
    def close(self):
        super().close()
        print("cleaned up", flush=True)


class Chat(AsyncWebsocketConsumer):
    groups = ["everyone"]

    async def connect(self):
        await self.accept("chat")

    async def receive(self, text_data):
        text = f"{self.scope['user'].username}: {text_data}"
        await self.channel_layer.group_send("everyone", {"type": "said", "text": text})

    async def said(self, event):
        await self.send(event["text"])


urlpatterns = [
    path("login", login),
    path("me", lambda request: JsonResponse({"name": request.user.username or None})),
    path("upload", lambda request: JsonResponse(summary(request.FILES["file"].read()))),
    path("events", stream),
    path("flood", lambda _: Flood(zeros())),
    path("file", lambda _: FileResponse(open(__file__, "rb"))),
    path("fail", lambda _: 1 / 0),
]
sockets = AuthMiddlewareStack(URLRouter([path("socket", Chat.as_asgi())]))
app = ProtocolTypeRouter({"http": handler, "websocket": sockets})

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    auth.get_user_model().objects.create_user("ada", password="secret")
