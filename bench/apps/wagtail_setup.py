"""Fill the site that `wagtail start demo .` has made here, and print an editor's cookie and pages."""

import io
import json
import sys
from pathlib import Path

import django
from django.core.management import call_command

Path("demo/settings/local.py").write_text(
    'SECRET_KEY = "only for the benchmark"\nALLOWED_HOSTS = ["*"]\nSESSION_COOKIE_AGE = 10**9\n'
)
Path("demo/settings/slow.py").write_text(
    'from .production import *\nMIDDLEWARE = [*MIDDLEWARE, "with_backend.middleware"]\n'
)
django.setup()
call_command("migrate", stdout=sys.stderr, verbosity=0)
call_command("collectstatic", interactive=False, verbosity=0)


def main() -> None:
    from django.contrib.auth.models import User
    from django.core.files.images import ImageFile
    from django.test import Client
    from home.models import HomePage
    from PIL import Image as Picture
    from wagtail.images.models import Image

    editor = User.objects.create_superuser("editor", "editor@example.com")
    home = HomePage.objects.get()
    for number in range(5):
        page = home.add_child(instance=HomePage(title=f"Story {number}", owner=editor))
        page.save_revision(user=editor, log_action=True).publish(user=editor)
        Picture.new("RGB", (64, 64), (40 * number, 0, 0)).save(picture := io.BytesIO(), "PNG")
        image = Image.objects.create(title=f"Picture {number}", file=ImageFile(picture, f"{number}.png"))
    image_pages = ["images/", f"images/{image.pk}/"]
    admin = ["", f"pages/{home.pk}/", f"pages/{page.pk}/edit/", f"pages/{page.pk}/history/", *image_pages]
    admin += ["pages/search/?q=story", "documents/", "users/", "account/", "redirects/", "sites/"]
    paths = ["/", "/story-1/", "/search/?query=story", "/admin/reports/site-history/"]
    paths += [f"/admin/{path}" for path in admin]

    browser = Client()
    browser.force_login(editor)
    # This makes the thumbnails, which no server should pay for.
    for path in paths:
        assert browser.get(path).status_code == 200, path
    json.dump({"cookie": f"sessionid={browser.cookies['sessionid'].value}", "paths": paths}, sys.stdout)


main()
