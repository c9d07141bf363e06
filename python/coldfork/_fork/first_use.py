"""What a framework does at its first request, where that needs no request. Done in the master, it is shared.

Each function is a step, and is given the app. `head_start` runs them, and undoes one that goes wrong.
"""

import contextlib
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any

from coldfork._fork import callers

# Beyond so many, most would never be used.
_MOST_TEMPLATES = 2000

Step = Callable[[object], object]


class TooEarly(Exception):
    """A step has done what may come out otherwise at a request. The text completes "it …"."""


def _module(name: str) -> Any:
    return importlib.import_module(name)


def _is_project_s(it: object) -> bool:
    """Whether the project has written this function, this class, or this object's class."""
    module = sys.modules.get((it if inspect.isroutine(it) or inspect.isclass(it) else type(it)).__module__)
    return callers.is_project_s(getattr(module, "__file__", None) or "<none>")


def _installed_templates(folders: Iterable[Any], prefix: str) -> list[str]:
    """The names that lead to a package's file. The project's own may be edited before their first use."""
    found: dict[str, str] = {}
    for folder in map(os.fspath, folders):
        for path in (os.path.join(at, name) for at, _, names in os.walk(folder) for name in names):
            found.setdefault(os.path.relpath(path, folder), path)
    names = (name for name, path in found.items() if not callers.is_project_s(path))
    return sorted(it for it in names if it.startswith(prefix) and it.endswith(".html"))[:_MOST_TEMPLATES]


# Django.


# Each of these only passes a request on, to the app that the function finds.
_WRAPPERS: dict[str, Callable[[Any], object]] = {
    "whitenoise.base.WhiteNoise": lambda it: it.application,
    "sentry_sdk.integrations.wsgi.SentryWsgiMiddleware": lambda it: it.app,
    "opentelemetry.instrumentation.wsgi.OpenTelemetryMiddleware": lambda it: it.wsgi,
    "channels.routing.ProtocolTypeRouter": lambda it: (
        "lifespan" not in it.application_mapping and it.application_mapping.get("http")
    ),
}


class _Prefixes:
    """Stands in for the prefix of the request's path, which a relative `STATIC_URL` keeps for good."""

    is_asked = False

    @property
    def value(self) -> str:
        self.is_asked = True
        return "/"


def _ahead_of_django_s_views() -> list[object]:
    names = _module("django.conf").settings.MIDDLEWARE
    receivers = _module("django.core.signals").request_started._live_receivers(None)
    middleware = map(_module("django.utils.module_loading").import_string, names)
    return [*middleware, *(it for kind in receivers for it in (kind if isinstance(kind, list) else [kind]))]


def _for_django(step: Callable[[Any], None]) -> Step:
    """The step is given the settings. Code ahead of the views may set things up, so then none is taken."""

    @functools.wraps(step)
    def take(app: object) -> None:
        while unwrap := _WRAPPERS.get(f"{type(app).__module__}.{type(app).__name__}"):
            app = unwrap(app)
        if not isinstance(app, _module("django.core.handlers.base").BaseHandler) or _is_project_s(app):
            return
        if any(map(_is_project_s, _ahead_of_django_s_views())):
            return
        urls, connected = (
            _module("django.urls.base"),
            _module("django.db.backends.signals").connection_created,
        )
        prefixes, urls._prefixes, connections = urls._prefixes, _Prefixes(), []

        def note(**arguments: object) -> None:
            """A driver may connect in C, where the watch does not hear it."""
            connections.append(arguments)

        connected.connect(note)
        step(_module("django.conf").settings)
        connected.disconnect(note)
        if urls._prefixes.is_asked or connections:
            raise TooEarly("uses a database" if connections else "asks for the prefix of the request's path")
        urls._prefixes = prefixes

    return take


@_for_django
def django_urls(settings: Any) -> None:
    """`manage.py` imports them with no request too, for its checks."""
    if not getattr(settings, "ROOT_URLCONF", None):
        return
    resolver = _module("django.urls").get_resolver()
    resolver.url_patterns  # noqa: B018
    resolver.reverse_dict  # noqa: B018


@_for_django
def django_backends(settings: Any) -> None:
    """The classes that the settings name, and what the ORM works out about its models."""
    is_installed = _module("django.apps").apps.is_installed
    names = [it["BACKEND"] for it in (*settings.CACHES.values(), *getattr(settings, "STORAGES", {}).values())]
    names += settings.AUTHENTICATION_BACKENDS if is_installed("django.contrib.auth") else []
    names += [settings.MESSAGE_STORAGE] if is_installed("django.contrib.messages") else []
    names += [settings.SESSION_SERIALIZER] if is_installed("django.contrib.sessions") else []
    for name in names:
        _module(name.rpartition(".")[0])
    _module("django.db.models.sql.compiler")
    for model in _module("django.apps").apps.get_models(include_auto_created=True):
        model._meta.get_fields()
        model._meta.fields_map  # noqa: B018


@_for_django
def django_template_tags(settings: Any) -> None:
    for engine in _django_engines():
        engine.template_context_processors  # noqa: B018


@_for_django
def django_templates(settings: Any) -> None:
    for engine in _django_engines():
        _compile_for_django(engine, "")
    renderers = _module("django.forms.renderers")
    if type(renderer := renderers.get_default_renderer()) is renderers.DjangoTemplates:
        # It can find every app's templates too, but is asked for few of them.
        _compile_for_django(renderer.engine.engine, "django/forms/")


def _django_engines() -> list[Any]:
    kind = _module("django.template.backends.django").DjangoTemplates
    return [it.engine for it in _module("django.template").engines.all() if type(it) is kind]


def _compile_for_django(engine: Any, prefix: str) -> None:
    kinds = (
        _module(f"django.template.loaders.{it}").Loader for it in ("cached", "filesystem", "app_directories")
    )
    cached, *from_files = kinds
    match engine.template_loaders:
        case [loader] if type(loader) is cached and all(type(it) in from_files for it in loader.loaders):
            for name in _installed_templates(loader.get_dirs(), prefix):
                # A package has templates for apps that are not installed. Such an error is not cached.
                with contextlib.suppress(_module("django.template").TemplateSyntaxError, UnicodeDecodeError):
                    loader.get_template(name)


GUESSES = (django_templates,)
"""The steps that also do much that no request will ask for."""
