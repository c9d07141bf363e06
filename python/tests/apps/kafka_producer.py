"""The import makes a confluent-kafka Producer, and each request sends one message."""

import os

from confluent_kafka import Producer

producer = Producer({"bootstrap.servers": os.environ["BROKER"]})


def app(environ, start_response):
    if number := environ["PATH_INFO"].strip("/"):
        producer.produce("orders", f"<<{number}>>")
        producer.poll(0)
    start_response("200 OK", [])
    return [b"accepted"]
