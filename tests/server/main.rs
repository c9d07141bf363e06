//! The server as its operators meet it: real processes, sockets and signals.

mod admin;
mod clients;
mod configuration;
mod demand;
mod deploy;
#[path = "../harness/mod.rs"]
mod harness;
mod http2;
mod library;
mod lifecycle;
mod limits;
mod logs;
mod manual;
mod refork;
mod reload;
mod sockets;
mod top;
mod traffic;
mod trial;
