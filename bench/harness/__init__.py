"""The benchmark harness.

tools       builds and installs what a suite needs, under target/
servers     coldfork and each peer, tuned
running     starts and stops one of them
processes   reads a process tree's CPU time and memory
wrk         drives the load generator
loads       one kind of request, by wrk, h2load or a WebSocket client
race        times servers in alternating rounds
results     prints tables, and holds each figure against its target
suites/     one module for each subject
"""
