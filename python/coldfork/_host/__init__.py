"""The life of a served app, whatever its interface.

`lifecycle` has the order of things. `load` finds the app, and `hooks` the code that joins in. `worker` and
`signals` are a worker's start and end. `refork`, with `reopening` and `thread_state`, readies a worker to
become a master. What a fork can carry is in `coldfork._fork`.
"""
