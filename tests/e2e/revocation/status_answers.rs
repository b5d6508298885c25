//! What the issuer makes of Redis's contents: lifetimes, open streams, and the urgency of events.

use std::collections::HashMap;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use crate::harness::*;

fn answer(stack: &Stack, query: &Value, cursor: Option<&str>) -> Value {
    let request =
        stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": [query], "cursor": cursor}));
    request.gets("200").json()["answers"][0].take()
}

fn erp_query(tokens: &Tokens) -> Value {
    let claims = part(&tokens.grant, 1);
    json!({"grant": {"erp": {"user": claims["sub"], "version": claims["ver"]}}})
}

#[test]
fn a_lifetime_ends_with_what_the_answer_rests_on_and_needs_a_cursor_from_this_history() {
    for server in SERVERS {
        let stack = server.plan(&documented_acl()).issuer(json!({"revocation_ttl": "2h"})).start_issuers();
        let (cursor, grant) = (call_cursor(stack.issuer()), erp_query(&stack.sign_in(MANAGER)));
        let lifetime = |query: &Value, cursor: Option<&str>| answer(&stack, query, cursor)["lifetime"].as_u64();
        let identity = |age: u64| json!({"identity": {"issuer": "i", "user": "u", "issued_at": now() - age}});
        assert_eq!(lifetime(&identity(0), Some(&cursor)), Some(3600), "{server:?}");
        assert!((1..200).contains(&lifetime(&identity(7000), Some(&cursor)).unwrap()));
        stack.plan.redis.tell(&["EXPIRE", &format!("erp:token:{MANAGER}"), "100"]);
        assert!((1..100).contains(&lifetime(&grant, Some(&call_cursor(stack.issuer()))).unwrap()));

        assert_eq!(lifetime(&json!({"tenant": "acme"}), Some(&cursor)), None);
        assert_eq!(lifetime(&json!({"remote": "x"}), Some(&cursor)), None);
        assert_eq!(lifetime(&grant, None), None);
        let (epoch, head) = cursor.split_once('.').unwrap();
        let never_here = format!("{epoch}.{}", head.parse::<u64>().unwrap() + 1);
        for cursor in [&never_here, &format!("{epoch}.{head}0"), &format!("1.{head}"), "", "x.y"] {
            assert_eq!(lifetime(&grant, Some(cursor)), None, "{cursor}");
        }
    }
}

/// The grant's status for a stream that opens now.
fn open_stream<'a>(stack: &'a Stack, query: Value, expires_at: u64) -> impl Fn() -> String + 'a {
    let since = answer(stack, &query, None)["read_at"].take();
    let stream = json!({"stream": {"since": since, "expires_at": expires_at, "tenant": ACME, "session": "login"}});
    move || text(&answer(stack, &merged(query.clone(), stream.clone()), None)["grant"])
}

#[test]
fn after_its_grant_has_expired_only_a_later_revocation_ends_a_stream() {
    let stack = Plan::new().start_issuers();
    let identity = json!({"issuer": "i", "user": MANAGER, "session": "s", "device": "d"});
    let query = json!({"identity": identity, "grant": {"context": {"user": MANAGER, "jti": "j"}}});
    assert_eq!(open_stream(&stack, query.clone(), now() + 600)(), "revoked");
    let marks = [("user", MANAGER), ("tenant", ACME), ("session", "login"), ("session", "s"), ("device", "d")];
    for (kind, id) in marks {
        let status = open_stream(&stack, query.clone(), now() - 1);
        assert_eq!(status(), "superseded", "before {kind}");
        stack.issuer().revoke(json!({kind: id}));
        assert_eq!(status(), "revoked", "{kind}");
    }
    let status = open_stream(&stack, query, now() - 1);
    stack.plan.redis.tell(&["SET", "revoked:j", "1"]);
    assert_eq!(status(), "revoked");
}

#[test]
fn later_exchanges_never_end_a_stream_and_never_hide_a_deletion() {
    let stack =
        Plan::new().issuer(json!({"rate_limits": {"exchange": {"limit": 1000, "window": "1m"}}})).start_issuers();
    let identity = stack.identity(MANAGER, json!({}));
    let crowd_out = || (0..34).for_each(|_| drop(stack.exchange(&identity)));
    let first = stack.exchange(&identity);
    let status = open_stream(&stack, erp_query(&first), now() + 3000);
    crowd_out();
    assert_eq!((stack.grant_status(&first.grant), status()), ("revoked".into(), "superseded".into()));
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    assert_eq!(status(), "revoked");
    crowd_out();
    assert_eq!(status(), "revoked");
}

#[test]
fn every_write_is_published_and_only_another_programs_revocation_wakes_the_filters() {
    for server in SERVERS {
        let stack = server.plan(&documented_acl()).start_issuers();
        let redis = &stack.plan.redis;
        let events = || redis.ask::<Vec<(String, HashMap<String, String>)>>(&["XRANGE", "erp:feed", "-", "+"]);
        let assert_urgency = |what: &str, write: &dyn Fn(), expected: &[&str]| {
            let before = events().len();
            write();
            until(what, || events().len() >= before + expected.len());
            let urgency = Vec::from_iter(events().drain(before..).map(|(_, fields)| fields["urgent"].clone()));
            assert_eq!(urgency, expected, "{what} on {server:?}");
        };
        assert_urgency("an exchange", &|| drop(stack.sign_in(MANAGER)), &["0", "0"]);
        assert_urgency("our revocation", &|| stack.issuer().revoke(json!({"user": MANAGER})), &["1", "0"]);
        assert_urgency("a record", &|| redis.tell(&["SET", "erp:token:u", "{}", "EX", "600"]), &["0"]);
        assert_urgency("its deletion", &|| redis.tell(&["DEL", "erp:token:u"]), &["1", "1"]);
        assert_urgency("a revoked id", &|| redis.tell(&["SET", "revoked:j", "1"]), &["1"]);
        assert_urgency("an expiry", &|| redis.tell(&["SET", "erp:token:u", "{}", "EX", "1"]), &["0", "0"]);
    }
}

/// Whether a reply's Bloom filter has this `jti`. `None` if it has no filter.
fn lists(changes: &Value, jti: &str) -> Option<bool> {
    let bits = URL_SAFE_NO_PAD.decode(changes["revoked_ids"].as_str()?).unwrap();
    let topic = base64(&digest(&SHA256, format!("jti:{jti}").as_bytes()).as_ref()[..6]);
    let hash = digest(&SHA256, topic.as_bytes());
    let mut positions = hash.as_ref().as_chunks().0.iter().take(3).map(|word| u32::from_le_bytes(*word) as usize);
    Some(positions.all(|bit| bits[bit / 8 % bits.len()] & (1 << (bit % 8)) != 0))
}

#[test]
fn the_revoked_ids_are_listed_under_any_instance_name_and_again_after_a_gap() {
    let plan = Plan::new().issuer(json!({"redis": {"instance_name": "[a]*:"}}));
    plan.redis.tell(&["SET", "[a]*:revoked:ours", "1"]);
    plan.redis.tell(&["SET", "ab:revoked:theirs", "1"]);
    let mut stack = plan.start_issuers();
    let poll = stack.issuer().protocol(&format!("{CHANGES}?wait_ms=200&revoked_ids=true&cursor="));
    let is_listed = |jti: &str| lists(&poll.gets("200").json(), jti);
    until("they are listed", || is_listed("ours").is_some());
    assert_eq!((is_listed("ours"), is_listed("theirs")), (Some(true), Some(false)));
    stack.plan.redis.tell(&["SET", "[a]*:revoked:later", "1"]);
    until("a later one is added", || is_listed("later") == Some(true));

    // A write that was missed, and so a gap.
    stack.issuers[0].process().signal("STOP");
    stack.plan.redis.tell(&["CLIENT", "KILL", "TYPE", "normal"]);
    stack.plan.redis.tell(&["SET", "[a]*:revoked:missed", "1"]);
    stack.issuers[0].process().signal("CONT");
    until("a heartbeat comes with the ids", || {
        lists(&stack.issuer().until_heartbeat(), "missed").inspect(|listed| assert!(listed)).is_some()
    });
}
