"""The parts of the WSGI server that are easier said in Python."""
