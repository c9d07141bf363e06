def connect(worker=None):
    print("connected")


def close(worker=None):
    print("closed")
