"""The half of the ASGI interface that runs on the event loop. The other is `src/asgi.rs`."""
