//! The supervisor and the master: sockets, signals, forks and reloads.
