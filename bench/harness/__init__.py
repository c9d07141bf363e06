"""The benchmark harness.

tools       builds and installs what a suite needs, under target/
servers     coldfork and each peer, tuned
running     starts and stops one of them
processes   reads a process tree's CPU time and memory
wrk         drives the load generator
race        times servers in alternating rounds
results     prints tables, and holds each figure against its target
suites/     one module for each subject
"""
