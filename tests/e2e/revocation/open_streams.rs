//! Requests that are still open when a token of theirs is revoked, or expires.

use std::io::Read;

use futures_util::{SinkExt, StreamExt};
use tokio::task::JoinHandle;
use tokio_tungstenite::tungstenite::{Message, client::IntoClientRequest};

use crate::harness::*;

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Events(Protocol),
    Grpc,
    WebSocket,
}

const KINDS: [Kind; 4] = [Kind::Events(Protocol::Http1), Kind::Events(Protocol::Http2), Kind::Grpc, Kind::WebSocket];

/// A task that reads a stream, and ends when the stream does.
pub struct Stream(JoinHandle<()>);

impl Stream {
    /// Returns once the first message has come. The host picks the rule.
    pub fn open(stack: &Stack, kind: Kind, host: &str, tokens: &Tokens) -> Self {
        let bearer = format!("Bearer {}", tokens.identity);
        let mut headers = vec![("authorization", &*bearer), (tokens.header, &tokens.grant), ("host", host)];
        Self(match kind {
            Kind::Events(Protocol::Http1) => {
                let Open(mut socket) = stack.call("/api/events").by(tokens).with("host", host).open().unwrap();
                let mut status = [0; 12];
                socket.read_exact(&mut status).unwrap();
                assert_eq!(&status, b"HTTP/1.1 200");
                socket.set_nonblocking(true).unwrap();
                RUNTIME.spawn(async {
                    let mut socket = tokio::net::TcpStream::from_std(socket).unwrap();
                    let _ = tokio::io::copy(&mut socket, &mut tokio::io::sink()).await;
                })
            }
            Kind::Events(Protocol::Http2) | Kind::Grpc => {
                let is_grpc = matches!(kind, Kind::Grpc);
                headers.extend(is_grpc.then_some(("content-type", "application/grpc")));
                let line = if is_grpc { "POST /grpc.Sales/Watch" } else { "GET /api/events" };
                let (response, mut sending) = open_h2(stack.port, line, &headers);
                // A gRPC client may keep its own half open.
                let _ = sending.send_data(Default::default(), !is_grpc);
                let mut body = RUNTIME.block_on(response).unwrap().into_body();
                assert_eq!(RUNTIME.block_on(body.data()).unwrap().unwrap(), "data: 1\n\n");
                RUNTIME.spawn(async move {
                    assert!(body.data().await.unwrap().is_err(), "it must not look like a whole response");
                    drop(sending);
                })
            }
            Kind::WebSocket => {
                let mut request = format!("ws://127.0.0.1:{}/api/socket", stack.port).into_client_request().unwrap();
                headers
                    .iter()
                    .for_each(|(name, value)| drop(request.headers_mut().insert(*name, value.parse().unwrap())));
                let (mut socket, _) = RUNTIME.block_on(tokio_tungstenite::connect_async(request)).unwrap();
                RUNTIME.block_on(socket.send(Message::text("one"))).unwrap();
                assert_eq!(RUNTIME.block_on(socket.next()).unwrap().unwrap(), Message::text("one"));
                RUNTIME.spawn(async move { while let Some(Ok(_)) = socket.next().await {} })
            }
        })
    }

    pub fn is_open(&self) -> bool {
        !self.0.is_finished()
    }

    #[track_caller]
    pub fn until_ended(self) {
        until("the stream ends", || !self.is_open());
        RUNTIME.block_on(self.0).unwrap();
    }
}

fn plan() -> Plan {
    let rule = |name: &str, more| merged(json!({"name": name, "match": {"hosts": [name]}}), more);
    Plan::new().filter(json!({"streams": "until_revoked"})).rules(json!([
        rule("watched", json!({})),
        rule("kept", json!({"streams": "keep"})),
        rule("timed", json!({"streams": "until_expired"})),
        rule("lenient", json!({"on_unavailable": "allow"})),
        rule("shadow", json!({"mode": "shadow"})),
    ]))
}

#[test]
fn a_revocation_ends_every_kind_of_stream_and_no_other() {
    let stack = plan().start();
    let (manager, clerk) = (stack.sign_in(MANAGER), stack.sign_in(CLERK));
    let doomed = KINDS.map(|kind| Stream::open(&stack, kind, "watched", &manager));
    let spared = [("watched", &clerk), ("kept", &manager), ("shadow", &manager)]
        .map(|(host, tokens)| Stream::open(&stack, Kind::WebSocket, host, tokens));
    // Being superseded ends nothing.
    stack.sign_in(CLERK);
    stack.call("/api/orders").by(&clerk).soon_gets("200 refresh");

    stack.issuer().revoke(json!({"user": MANAGER}));
    doomed.into_iter().for_each(Stream::until_ended);
    until("they are counted", || stack.envoy().metric("streams_ended.rule.watched.code.token_revoked") == 4);
    until("they are logged", || stack.envoy().decisions("/api/events").len() == 2);
    let logged = &stack.envoy().decisions("/api/events")[0];
    assert_eq!(json!([logged["ended"], logged["code"], logged["user"]]), json!([true, "token_revoked", MANAGER]));
    assert!(spared.iter().all(Stream::is_open));
}

#[test]
fn every_way_to_revoke_ends_a_stream() {
    let stack = plan().with_context().filter(json!({"require": ["keycloak", ["erp", "context"]]})).start();
    let redis = &stack.plan.redis;
    let claim = |token: &str, name: &str| text(&part(token, 1)[name]);
    type Revoke<'a> = &'a dyn Fn(&Tokens);
    let ways: [(bool, Revoke); 7] = [
        (false, &|it| stack.issuer().revoke(json!({"session": claim(&it.identity, "sid")}))),
        (false, &|it| stack.issuer().revoke(json!({"jti": claim(&it.identity, "jti")}))),
        (false, &|_| stack.issuer().revoke(json!({"tenant": ACME}))),
        (false, &|_| redis.tell(&["DEL", &format!("erp:token:{MANAGER}")])),
        (false, &|it| redis.tell(&["SET", &format!("revoked:{}", claim(&it.identity, "jti")), "1"])),
        (true, &|it| redis.tell(&["SET", &format!("revoked:{}", claim(&it.grant, "jti")), "1"])),
        (true, &|_| stack.issuer().revoke(json!({"user": MANAGER}))),
    ];
    for (by_context, revoke) in ways {
        let identity = stack.identity(MANAGER, json!({}));
        let tokens = if by_context { stack.context(&identity, TRADING, RIYADH) } else { stack.exchange(&identity) };
        let stream = Stream::open(&stack, Kind::Events(Protocol::Http2), "watched", &tokens);
        revoke(&tokens);
        stream.until_ended();
    }
}

#[test]
fn a_session_ends_a_stream_whose_token_was_crowded_out_of_its_record() {
    let grant_only = json!([{"name": "grant", "match": {"hosts": ["grant"]}, "require": ["erp"]}]);
    let stack = plan().rules(grant_only).start();
    let tokens = stack.sign_in(MANAGER);
    let of_another_session = Tokens { identity: stack.identity(MANAGER, json!({})), ..tokens.clone() };
    let streams = [("grant", &tokens), ("watched", &of_another_session)]
        .map(|(host, it)| Stream::open(&stack, Kind::Grpc, host, it));
    let latest = Vec::from_iter((0..33).map(|_| stack.exchange(&of_another_session.identity))).pop().unwrap();
    stack.warm(&stack.call("/api/orders").by(&latest));
    stack.call("/api/orders").by(&tokens).gets("401 token_revoked refresh");
    assert!(streams.iter().all(Stream::is_open));
    stack.issuer().revoke(json!({"session": part(&tokens.identity, 1)["sid"]}));
    streams.into_iter().for_each(Stream::until_ended);
}

#[test]
fn expiry_ends_a_stream_only_where_the_rule_says_so() {
    let stack = plan().issuer(json!({"erp_token": {"expiry": "8s"}})).start();
    let tokens = stack.sign_in(MANAGER);
    let [timed, watched] = ["timed", "watched"].map(|host| Stream::open(&stack, Kind::Grpc, host, &tokens));
    timed.until_ended();
    assert!(now() >= part(&tokens.grant, 1)["exp"].as_u64().unwrap());

    until("the record has expired", || !stack.plan.redis.ask::<bool>(&["EXISTS", &format!("erp:token:{MANAGER}")]));
    stack.warm(&stack.call("/api/orders").by(&stack.sign_in(CLERK)));
    assert!(watched.is_open());
    stack.issuer().revoke(json!({"user": MANAGER}));
    watched.until_ended();
}

#[test]
fn another_programs_deletion_ends_a_stream_that_has_outlived_its_token() {
    let stack = plan().issuer(json!({"erp_token": {"expiry": "8s"}})).start();
    let (tokens, record) = (stack.sign_in(MANAGER), format!("erp:token:{MANAGER}"));
    let stream = Stream::open(&stack, Kind::Grpc, "watched", &tokens);
    until("the record has expired", || !stack.plan.redis.ask::<bool>(&["EXISTS", &record]));
    stack.warm(&stack.call("/api/orders").by(&stack.sign_in(MANAGER)));
    until("the issuer knows when the new one is due to expire", || {
        stack.plan.redis.ask::<u64>(&["ZSCORE", "erp:expiries", &record]) > now() + 3
    });
    assert!(stream.is_open());
    stack.plan.redis.tell(&["DEL", &record]);
    stream.until_ended();
}

#[test]
fn without_the_issuer_on_unavailable_decides() {
    let mut stack = plan().filter(json!({"issuer_service": {"max_staleness": "3s"}})).start();
    let tokens = stack.sign_in(MANAGER);
    let [strict, lenient] = ["watched", "lenient"].map(|host| Stream::open(&stack, Kind::WebSocket, host, &tokens));
    stack.issuers[0].process().kill();
    strict.until_ended();
    until("it is counted", || stack.envoy().metric("streams_ended.rule.watched.code.unavailable") == 1);
    assert!(lenient.is_open());

    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    stack.issuers[0].start();
    lenient.until_ended();
}

#[test]
fn a_neighbours_wrong_secret_cuts_no_stream_and_hides_no_revocation() {
    let mut stack = Plan::new()
        .filter(
            json!({"streams": "until_revoked", "on_unavailable": "allow", "issuer_service": {"max_staleness": "1s"}}),
        )
        .start_issuers();
    let (revoked, staying) = (stack.sign_in(MANAGER), stack.sign_in(CLERK));
    let good = Listener { routes: vec![route("", "service")], ..stack.plan.listener.clone() };
    let wrong = json!({"issuer_service": {"secret": {"env": "ERP_MASTER_KEY"}}, "on_unavailable": "deny"});
    let bad = Listener { filter: merged(good.filter.clone(), wrong), ..good.clone() };
    stack.adopt(Envoy::start(&[good, bad], &stack.clusters(), 1));
    let [ending, staying] = [&revoked, &staying].map(|it| Stream::open(&stack, Kind::WebSocket, "erp", it));
    stack.call("/api/orders").by(&revoked).to(stack.envoy().ports[1]).gets("503 unavailable");
    stack.issuer().revoke(json!({"user": MANAGER}));
    ending.until_ended();
    assert!(staying.is_open());
}
