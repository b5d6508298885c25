//! An HTTP/1.1 client that sends exactly the bytes it is given, which a library would tidy.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use super::{PATIENCE, RUNTIME, Value, until};

#[derive(Clone)]
pub struct Call {
    port: u16,
    line: Vec<u8>,
    headers: Vec<(String, Vec<u8>)>,
    body: Option<Vec<u8>>,
    from: [u8; 4],
}

/// `line` is a method and a target, or a target alone for GET.
pub fn call(port: u16, line: impl AsRef<[u8]>) -> Call {
    let line = line.as_ref();
    let line = if line.starts_with(b"/") { [b"GET ", line].concat() } else { line.into() };
    Call {
        port,
        line,
        headers: vec![("host".into(), format!("127.0.0.1:{port}").into())],
        body: None,
        from: [127, 0, 0, 1],
    }
}

impl Call {
    /// Adds a header, beside any of the same name.
    pub fn also(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }

    pub fn with(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.without(name).also(name, value)
    }

    pub fn bearer(self, token: &str) -> Self {
        self.with("authorization", format!("Bearer {token}"))
    }

    pub fn body(self, content_type: &str, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref();
        Self { body: Some(body.into()), ..self }
            .with("content-type", content_type)
            .with("content-length", body.len().to_string())
    }

    pub fn json(self, body: Value) -> Self {
        self.body("application/json", body.to_string())
    }

    /// Sends from another loopback address.
    pub fn from(self, last: u8) -> Self {
        Self { from: [127, 0, 0, last], ..self }
    }

    pub fn to(self, port: u16) -> Self {
        Self { port, ..self }
    }

    /// Sends the request, and leaves the answer to be read.
    pub fn open(&self) -> io::Result<Open> {
        let socket = tokio::net::TcpSocket::new_v4()?;
        if self.from != [127, 0, 0, 1] {
            socket.bind((self.from, 0).into())?;
        }
        let mut stream =
            RUNTIME.block_on(async { socket.connect(([127, 0, 0, 1], self.port).into()).await?.into_std() })?;
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let headers = self.headers.iter().flat_map(|(name, value)| [name.as_bytes(), b": ", value, b"\r\n"].concat());
        let head = [&self.line[..], b" HTTP/1.1\r\n", &headers.collect::<Vec<_>>(), b"\r\n"].concat();
        // A server may refuse, and hang up, before it has read everything.
        let _ = stream.write_all(&[&head, self.body.as_deref().unwrap_or_default()].concat());
        Ok(Open(stream))
    }

    pub fn try_send(&self) -> io::Result<Reply> {
        self.open()?.try_reply()
    }

    #[track_caller]
    pub fn send(&self) -> Reply {
        self.try_send().unwrap()
    }

    #[track_caller]
    pub fn gets(&self, verdict: &str) -> Reply {
        self.send().is(verdict)
    }

    /// For a short timeout, which a busy machine can miss: repeats the request after a 503, and after nothing else.
    #[track_caller]
    pub fn gets_despite_outages(&self, verdict: &str) -> Reply {
        let mut reply = None;
        until("an outage ends", || reply.insert(self.send()).verdict() != "503 unavailable");
        reply.unwrap().is(verdict)
    }

    /// For a change that reaches the filter by itself.
    #[track_caller]
    pub fn soon_gets(&self, verdict: &str) {
        until(&format!("`{}` gets {verdict}", String::from_utf8_lossy(&self.line)), || {
            self.try_send().is_ok_and(|it| it.verdict() == verdict)
        });
    }
}

pub struct Open(pub TcpStream);

impl Open {
    /// A server may refuse, and hang up, before it has read everything. Its reply says so.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = self.0.write_all(bytes.as_ref());
    }

    #[track_caller]
    pub fn reply(self) -> Reply {
        self.try_reply().unwrap()
    }

    fn try_reply(self) -> io::Result<Reply> {
        let mut reader = BufReader::new(self.0);
        let line = |reader: &mut BufReader<_>| {
            let mut bytes = Vec::new();
            reader.read_until(b'\n', &mut bytes).map(|_| String::from_utf8_lossy(&bytes).trim_end().to_owned())
        };
        let status =
            line(&mut reader)?.split(' ').nth(1).and_then(|it| it.parse().ok()).ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut reply = Reply { status, headers: Vec::new(), body: String::new() };
        while let Some((name, value)) = line(&mut reader)?.split_once(':') {
            reply.headers.push((name.to_ascii_lowercase(), value.trim().into()));
        }
        if reply.header("transfer-encoding").is_some() {
            while let Ok(size @ 1..) = u64::from_str_radix(&line(&mut reader)?, 16) {
                reader.by_ref().take(size).read_to_string(&mut reply.body)?;
                line(&mut reader)?;
            }
        }
        reader
            .take(reply.header("content-length").map_or(0, |it| it.parse().unwrap()))
            .read_to_string(&mut reply.body)?;
        Ok(reply)
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut values = self.headers.iter().filter(|(its, _)| its == name).map(|(_, value)| value.as_str());
        let first = values.next();
        assert!(values.next().is_none(), "{name} is doubled in {self:?}");
        first
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }

    /// The status, the refusal's code and the refresh hint, such as `401 token_revoked refresh`.
    pub fn verdict(&self) -> String {
        let code = self.json()["code"].as_str().map(|code| format!(" {code}")).unwrap_or_default();
        format!(
            "{}{code}{}",
            self.status,
            if self.header("x-token-refresh-required") == Some("true") { " refresh" } else { "" }
        )
    }

    /// Also holds every refusal to the form that all of them have.
    #[track_caller]
    pub fn is(self, verdict: &str) -> Self {
        assert_eq!(self.verdict(), verdict, "{:.600}", self.body);
        let problem = self.json();
        if let Some(code) = problem["code"].as_str() {
            assert_eq!(self.header("content-type"), Some("application/problem+json"));
            assert_eq!(self.header("cache-control"), Some("no-store"));
            let relayed = self.header("x-envoy-upstream-service-time").is_some();
            assert_eq!(self.header("x-authz-refusal"), (!relayed).then_some(code));
            assert!(
                problem["status"] == self.status && problem["title"].is_string() && problem["detail"].is_string(),
                "{problem}"
            );
            assert!(self.status != 401 || self.header("www-authenticate").is_some_and(|it| it.starts_with("Bearer")));
            assert_eq!(self.header("retry-after").is_some(), matches!(self.status, 429 | 503));
        }
        self
    }

    #[track_caller]
    pub fn says(&self, part: &str) {
        super::assert_has(&self.field("detail"), part);
    }

    pub fn field(&self, name: &str) -> String {
        super::text(&self.json()[name])
    }

    /// A request header as the echo service got it, its copies joined by ` | `.
    pub fn seen(&self, name: &str) -> Option<String> {
        self.json()["headers"].as_object().expect("the service did not answer").get(name).map(super::text)
    }
}
