"""Making a master of a worker that has served.

`inheritance` gives up what a fork cannot carry, as it does after the load. But a master has to make do
with whatever the load left, while a worker can decline: `obstacles` finds the reasons to. `thread_state`
drops what requests left on the main thread, `reopening` checks that new workers open again what the old
one closed, and `steps` puts it all in order.
"""
