//! A request whose body is sent piece by piece, over either protocol and in any framing.

use axum::{body::Bytes, http};

use super::{Open, PATIENCE, RUNTIME, call};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Framing {
    Length,
    Chunks,
    Trailers,
}

pub struct Upload {
    framing: Framing,
    stream: Stream,
}

enum Stream {
    Http1(Open),
    Http2(h2::client::ResponseFuture, h2::SendStream<Bytes>),
}

/// Opens an HTTP/2 connection with one request on it.
pub fn open_h2(port: u16, line: &str, headers: &[(&str, &str)]) -> (h2::client::ResponseFuture, h2::SendStream<Bytes>) {
    let (method, path) = line.split_once(' ').unwrap();
    let (host, headers): (Vec<(_, _)>, Vec<_>) = headers.iter().partition(|(name, _)| *name == "host");
    let host = host.first().map_or("127.0.0.1", |(_, value)| value);
    let request = http::Request::builder().method(method).uri(format!("http://{host}{path}"));
    let request = headers.iter().fold(request, |it, (name, value)| it.header(*name, *value)).body(()).unwrap();
    RUNTIME.block_on(async {
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        client.send_request(request, false).unwrap()
    })
}

impl Upload {
    /// Sends the headers of a POST whose body will have `length` bytes. That is JSON unless `headers` say otherwise.
    pub fn start(port: u16, path: &str, headers: &[(&str, &str)], how: (Protocol, Framing), length: usize) -> Self {
        let (line, length, (protocol, framing)) = (format!("POST {path}"), length.to_string(), how);
        let mut headers = headers.to_vec();
        if !headers.iter().any(|(name, _)| *name == "content-type") {
            headers.push(("content-type", "application/json"));
        }
        headers.extend(match how {
            (_, Framing::Length) => Some(("content-length", &*length)),
            (Protocol::Http1, _) => Some(("transfer-encoding", "chunked")),
            (Protocol::Http2, _) => None,
        });
        let stream = if protocol == Protocol::Http1 {
            Stream::Http1(
                headers.iter().fold(call(port, line), |it, (name, value)| it.with(name, value)).open().unwrap(),
            )
        } else {
            let (response, body) = open_h2(port, &line, &headers);
            Stream::Http2(response, body)
        };
        Self { framing, stream }
    }

    /// A server may refuse, and hang up, before it has read everything.
    pub fn send(&mut self, bytes: &[u8]) {
        match &mut self.stream {
            _ if bytes.is_empty() => {}
            Stream::Http1(open) if self.framing == Framing::Length => open.write(bytes),
            Stream::Http1(open) => open.write([format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()),
            Stream::Http2(_, body) => drop(body.send_data(Bytes::copy_from_slice(bytes), false)),
        }
    }

    pub fn end(&mut self) {
        match (&mut self.stream, self.framing) {
            (Stream::Http1(_), Framing::Length) => {}
            (Stream::Http1(open), Framing::Chunks) => open.write("0\r\n\r\n"),
            (Stream::Http1(open), Framing::Trailers) => open.write("0\r\nx-sum: 1\r\n\r\n"),
            (Stream::Http2(_, body), Framing::Trailers) => {
                drop(body.send_trailers(http::HeaderMap::from_iter([("x-sum".parse().unwrap(), 1.into())])));
            }
            (Stream::Http2(_, body), _) => drop(body.send_data(Bytes::new(), true)),
        }
    }

    pub fn status(self) -> u16 {
        match self.stream {
            Stream::Http1(open) => open.reply().status,
            Stream::Http2(response, _body) => RUNTIME
                .block_on(async { tokio::time::timeout(PATIENCE, response).await })
                .unwrap()
                .unwrap()
                .status()
                .as_u16(),
        }
    }
}
