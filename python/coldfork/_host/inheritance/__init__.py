"""What a worker inherits from the load, beside memory.

An app is written for a server that imports it in each worker. What a fork would share between workers,
or leave behind, is therefore given up before the fork and made again after it. What cannot be made
again is put out of use, and reported.

`pools`, `executors` and `openmp` stop what they know, `postgres`, `randomness` and `buffers` renew it in
place, and `ownership` keeps the load's clean-up for the master. `open_files`, `scratch_files`, `sockets`,
`pollers` and `ports` go by what the kernel says, so they also cover libraries that the others do not know.
`threads`, `native_threads`, `libuv` and `compressed` find what is left, `report` tells the user, and `steps`
puts it all in order.
"""
