//! Asks a server's admin listener for `/stats`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, bail};
use coldfork_master::stats::Stats;

use coldfork_master::Bind;

/// To measure many large workers takes a while.
const PATIENCE: Duration = Duration::from_secs(20);
const MAX_ANSWER: u64 = 64 << 20;

pub(super) fn stats(address: &Bind) -> anyhow::Result<Stats> {
    let answer = fetch(address).with_context(|| {
        format!("cannot reach {address}\nhelp: does a server run with --admin {address}?")
    })?;
    let body = memchr::memmem::find(&answer, b"\r\n\r\n").map(|end| &answer[end..]);
    let stats = body.and_then(|body| serde_json::from_slice::<Stats>(body).ok());
    stats.filter(|stats| stats.version > 0 && stats.pid > 0).with_context(|| {
        format!("{address} is no admin listener\nhelp: give the address of --admin, not of --bind")
    })
}

fn fetch(address: &Bind) -> anyhow::Result<Vec<u8>> {
    match address {
        Bind::Tcp { host, port } => {
            let stream = TcpStream::connect((host.as_str(), *port))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            ask(stream)
        }
        Bind::Unix(path) => {
            let stream = UnixStream::connect(path)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            ask(stream)
        }
        _ => bail!("it is no HOST:PORT or unix:PATH"),
    }
}

/// In HTTP/1.0 the answer is all that comes until the connection closes.
fn ask(mut stream: impl Read + Write) -> anyhow::Result<Vec<u8>> {
    stream.write_all(b"GET /stats HTTP/1.0\r\n\r\n")?;
    let mut answer = Vec::new();
    stream.take(MAX_ANSWER).read_to_end(&mut answer)?;
    Ok(answer)
}
