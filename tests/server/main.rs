//! The server as its operators meet it: real processes, sockets and signals.

#[path = "../harness/mod.rs"]
mod harness;
mod lifecycle;
mod trial;
