"""What a fork can carry, and where sharing has to end because it cannot.

An app is written for a server that imports it in each worker. The master therefore runs the load only up
to the fork point: the first thing that has to be one process's own. Each worker goes on from there.

| Module | Job |
|---|---|
| `inventory` | What a process holds and what its load has done, as typed values |
| `survey`, `watch` | Where those come from: the kernel, and the load's acts as they happen |
| `seeds`, `paths` | Which of its seeds and paths are in doubt |
| `policy` | The verdict on each |
| `libraries` | What is known of each library. `adapters` applies it, by `pools`, `executors` and others |
| `sharing` | Finds the fork point, with `spares` to go back to, and `mending` to try the app's own repairs |
| `head_start` | Takes the steps of `first_use`, and goes back if one does more than compute |
| `carrier` | Which threads a fork carries, and `cargo`, `handlers`, `targets` and `runtimes` for that |
| `explanation` | Says where it is, and why |
| `renewal` | A new worker's repairs: `generators`, `buffers` and `ports` |
| `pinned` | Keeps the code after the fork point as it was loaded |
| `patches` | All that is changed in the interpreter |
| `search`, `callers` | Find a library's objects, and the code that is acting |
"""
