//! An HTTP/1 client that sends exactly what it is told to, and never retries.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::ToSocketAddrs;

use socket2::{SockAddr, Socket, Type};

use super::PATIENCE;

pub struct Client(BufReader<Socket>);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// With lowercase names.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Client {
    /// To `HOST:PORT` or `unix:PATH`.
    pub fn connect(address: &str) -> io::Result<Self> {
        let address = match address.strip_prefix("unix:") {
            Some(path) => SockAddr::unix(path)?,
            None => address.to_socket_addrs()?.next().unwrap().into(),
        };
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        socket.connect(&address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(socket)))
    }

    pub fn get(&mut self, target: &str) -> io::Result<Reply> {
        self.send_get(target)?;
        self.reply()
    }

    pub fn send_get(&mut self, target: &str) -> io::Result<()> {
        self.send(format!("GET {target} HTTP/1.1\r\nhost: test\r\n\r\n"))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    /// The next response, without its body, as for HEAD.
    pub fn head(&mut self) -> io::Result<Reply> {
        let status = self.line()?.split(' ').nth(1).unwrap().parse().unwrap();
        let mut headers = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(Reply { status, headers, body: Vec::new() })
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        let mut reply = self.head()?;
        if let Some(length) = reply.header("content-length") {
            reply.body = self.exactly(length.parse().unwrap())?;
        } else if reply.header("transfer-encoding").is_some() {
            while let size @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap() {
                reply.body.extend(self.exactly(size)?);
                self.line()?;
            }
            self.line()?;
        } else {
            reply.body = self.rest()?;
        }
        Ok(reply)
    }

    /// All that comes until the server closes.
    pub fn rest(&mut self) -> io::Result<Vec<u8>> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).map(|_| rest)
    }

    pub fn socket(&self) -> &Socket {
        self.0.get_ref()
    }

    pub fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().to_owned()),
        }
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn closes(&self) -> bool {
        self.header("connection") == Some("close")
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.body.clone()).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}
