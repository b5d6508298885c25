//! A login's refresh when Redis is slow, and its logout when its token has expired.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
};

use crate::harness::*;

/// What befalls a command that has a given argument.
#[derive(Clone, Copy)]
enum Loss {
    Request(&'static str),
    Reply(&'static str),
}

/// Stands before Redis, and gives its own port.
fn lossy_link(redis: u16, loss: Arc<Mutex<Option<Loss>>>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let serve = move |mut client: TcpStream| {
        let Ok(mut server) = TcpStream::connect(("127.0.0.1", redis)) else { return };
        let (mut replies, mut to_client) = (server.try_clone().unwrap(), client.try_clone().unwrap());
        let (loss, muted) = (loss.clone(), Arc::new(Mutex::new(false)));
        let is_muted = muted.clone();
        std::thread::spawn(move || {
            let mut bytes = [0; 65_536];
            while let Ok(count @ 1..) = replies.read(&mut bytes) {
                if !*is_muted.lock().unwrap() {
                    let _ = to_client.write_all(&bytes[..count]);
                }
            }
        });
        std::thread::spawn(move || {
            let mut bytes = [0; 65_536];
            while let Ok(count @ 1..) = client.read(&mut bytes) {
                let has = |word| String::from_utf8_lossy(&bytes[..count]).contains(&format!(r#""{word}""#));
                match *loss.lock().unwrap() {
                    Some(Loss::Request(word)) if has(word) => {
                        *muted.lock().unwrap() = true;
                        continue;
                    }
                    Some(Loss::Reply(word)) if has(word) => *muted.lock().unwrap() = true,
                    _ => {}
                }
                let _ = server.write_all(&bytes[..count]);
            }
            let _ = server.shutdown(Shutdown::Both);
        });
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(serve));
    port
}

#[test]
fn a_lost_redis_reply_during_a_refresh_does_not_end_the_login() {
    let (plan, loss) = (Plan::new().with_login(), Arc::new(Mutex::new(None)));
    let url = format!("redis://127.0.0.1:{}", lossy_link(plan.redis.port, loss.clone()));
    let stack = plan.issuer(json!({"redis": {"url": url, "timeout": "1s"}})).start_issuers();
    let refreshing = |token: &str| stack.call("POST /api/auth/refresh").json(json!({"refreshToken": token}));
    // As a client does: it sends the same token again after a 503.
    let renew = |token: &str| refreshing(token).gets_despite_outages("200").field("refreshToken");
    let mut token = renew(&stack.logging_in("clerk").gets_despite_outages("200").field("refreshToken"));
    let mut spent = Vec::new();
    // Only the script that names a successor has the first word, and only the rotation has the second.
    for lost in [Loss::Reply("successor"), Loss::Reply("family"), Loss::Request("family")] {
        *loss.lock().unwrap() = Some(lost);
        let reply = refreshing(&token).send();
        *loss.lock().unwrap() = None;
        let next = if reply.status == 503 { renew(&token) } else { reply.is("200").field("refreshToken") };
        spent.push(std::mem::replace(&mut token, renew(&next)));
    }
    assert_has(&stack.issuer().whole_log(), "may stay good until the next one is used");
    refreshing(&spent[2]).gets_despite_outages("401 refresh_invalid");
    refreshing(&token).gets_despite_outages("401 refresh_invalid");
}

#[test]
fn an_expired_token_or_the_cookie_ends_the_login() {
    let stack = Plan::new().with_login().start_issuers();
    let logout = stack.call("POST /api/auth/logout");
    let expired = |login: &Reply, key: &str| {
        Key::hmac("HS256", key)
            .sign(&merged(part(&login.field("accessToken"), 1), json!({"iat": now() - 99, "exp": now() - 9})))
    };
    let cookie = |login: &Reply| format!("__Secure-erp_refresh={}", login.field("refreshToken"));
    let me = |login: &Reply| stack.call("/api/auth/me").bearer(&login.field("accessToken"));
    let [first, second] = [(); 2].map(|()| stack.logging_in("clerk").gets("200"));

    logout.gets("401 identity_missing");
    logout.clone().bearer(&expired(&first, &guid())).gets("401 identity_invalid");
    logout.clone().with("cookie", cookie(&first)).with("sec-fetch-site", "same-site").gets("401 identity_missing");
    me(&first).gets("200");
    let by_token = logout.clone().bearer(&expired(&first, secret("ERP_MASTER_KEY")));
    for (request, login) in [(by_token, &first), (logout.with("cookie", cookie(&second)), &second)] {
        me(login).gets("200");
        assert_has(request.gets("204").header("set-cookie").unwrap(), "Max-Age=0");
        me(login).gets("498 identity_revoked");
        request.gets("204");
    }
    assert_eq!(stack.issuer().metric("erp_issuer_revocations_total"), 2);
}
