"""The project that the manual's commands are written for."""

from celery import Celery

celery = Celery("shop", broker="memory://")
