//! One keep-alive HTTP/1.1 connection.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use http::header::{HOST, HeaderMap, HeaderValue};
use http::{Request, StatusCode, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

const PATIENCE: Duration = Duration::from_secs(120);

/// A connection that opens again when the server has closed it.
pub(crate) struct Connection {
    address: SocketAddr,
    headers: HeaderMap,
    sender: SendRequest<Empty<Bytes>>,
}

impl Connection {
    pub(crate) async fn open(address: SocketAddr, mut headers: HeaderMap) -> Result<Self> {
        let host = HeaderValue::try_from(address.to_string()).expect("an address is ASCII");
        headers.entry(HOST).or_insert(host);
        Ok(Self { address, headers, sender: connect(address).await? })
    }

    /// Requests `uri`, and leaves the response's body in `body`, if there is one to fill.
    ///
    /// The inner error is this request's alone. The outer one means that no other would do better.
    pub(crate) async fn get(
        &mut self,
        uri: &Uri,
        mut body: Option<&mut Vec<u8>>,
    ) -> Result<hyper::Result<StatusCode>> {
        if self.sender.ready().await.is_err() {
            self.sender = connect(self.address).await?;
        }
        let mut request = Request::new(Empty::new());
        *request.uri_mut() = uri.clone();
        *request.headers_mut() = self.headers.clone();
        let exchange = async {
            let mut response = self.sender.send_request(request).await?;
            while let Some(frame) = response.frame().await {
                if let (Some(data), Some(body)) = (frame?.data_ref(), &mut body) {
                    body.extend_from_slice(data);
                }
            }
            Ok(response.status())
        };
        let answer = tokio::time::timeout(PATIENCE, exchange).await.ok();
        answer.with_context(|| format!("GET {uri} took more than {} s", PATIENCE.as_secs()))
    }
}

async fn connect(address: SocketAddr) -> Result<SendRequest<Empty<Bytes>>> {
    let attempt = async {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        handshake(TokioIo::new(stream)).await.map_err(std::io::Error::other)
    };
    let (sender, connection) = attempt.await.map_err(|error| match error.raw_os_error() {
        Some(nix::libc::EMFILE) => anyhow!(
            "this process may not open so many connections\n\
             help: lower --connections, or raise the limit with `ulimit -n`"
        ),
        _ => anyhow!(error).context("cannot connect to the server"),
    })?;
    // It ends with its sender, and its errors reach whoever is waiting for a response.
    tokio::spawn(connection);
    Ok(sender)
}
