//! Masters that freeze, die and are demoted, under Sentinel, in a Cluster and behind one address.

use std::{
    net::TcpListener,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use crate::harness::*;

const UNAVAILABLE: &str = "503 unavailable";
const WARNING: &str = "x-authz-warning";
/// The promise is 5 s. This allows for a busy machine, and is still less than `redis.timeout` where that is long.
const RECOVERY: Duration = Duration::from_secs(15);

fn on(redis: Value) -> Plan {
    Plan::new().issuer(json!({"redis": {"url": null, "timeout": "1s"}})).issuer(json!({"redis": redis}))
}

fn status_of(issuer: &Replica, jtis: &[String]) -> Call {
    let queries = jtis.iter().map(|jti| json!({"identity": {"issuer": "i", "user": "u", "jti": jti}}));
    issuer.protocol(&format!("POST {STATUS}")).json(json!({"queries": Value::from_iter(queries)}))
}

/// Waits until the issuer writes to `master`, is ready, and reads its feed.
fn assert_recovers(issuer: &Replica, master: &Redis) {
    let (promoted, jti) = (Instant::now(), guid());
    until_within(RECOVERY, "the issuer uses the new master", || {
        issuer.admin(json!({"jti": jti})).send().status == 204
            && !master.ask::<Vec<String>>(&["KEYS", &format!("*revoked:{jti}")]).is_empty()
            && call(issuer.internal, "/readyz").send().status == 200
    });
    let clock = master.ask::<Vec<String>>(&["KEYS", "*erp:clock"]).remove(0);
    let head: u64 = master.ask(&["HGET", &clock, "head"]);
    until_within(RECOVERY, "the feed comes from the new master", || {
        let changes = issuer.protocol(&format!("{CHANGES}?cursor=")).send().json();
        let stamp = changes["cursor"].as_str().and_then(|it| it.split_once('.')?.1.parse::<u64>().ok());
        stamp >= Some(head)
    });
    println!("serving again {:?} after the promotion", promoted.elapsed());
}

#[test]
fn a_demoted_master_answers_nothing_and_the_address_is_tried_again() {
    let no_role = RELEASED_ACL.replace(" +role", "");
    for (server, acl) in SERVERS.map(|it| (it, documented_acl())).into_iter().chain([(Server::Redis7, no_role)]) {
        let ((line, user), silent) = (acl_user(&acl, ""), TcpListener::bind("127.0.0.1:0").unwrap());
        let (old, new) = (server.start(&line), server.start(&line));
        let address = Forwarder::to(old.port);
        let stack = on(merged(user, json!({"url": address.url()}))).start_issuers();
        let (issuer, status) = (stack.issuer(), status_of(stack.issuer(), &["j".into()]));
        status.gets("200");

        // It cannot sync, so it keeps its old data.
        old.tell(&["REPLICAOF", "127.0.0.1", &silent.local_addr().unwrap().port().to_string()]);
        status.gets(UNAVAILABLE);
        call(issuer.internal, "/readyz").soon_gets(UNAVAILABLE);
        old.tell(&["REPLICAOF", "NO", "ONE"]);
        call(issuer.internal, "/readyz").soon_gets("200");

        // A managed service's failover, which leaves our connections on the replica.
        address.switch_to(new.port);
        old.tell(&["REPLICAOF", "127.0.0.1", &new.port.to_string()]);
        issuer.admin(json!({"jti": "j"})).soon_gets("204");
        assert_eq!(status.gets("200").json()["answers"][0]["identity"], "revoked", "{server:?}");
    }
}

#[test]
fn a_frozen_master_and_first_sentinel_are_left_behind() {
    at_once(SERVERS.len(), |n| {
        let server = SERVERS[n];
        let (master, replica) = (server.start(""), server.start(""));
        replica.follow(master.port);
        let watch = format!("sentinel monitor erp 127.0.0.1 {} 2", master.port);
        let times = "sentinel down-after-milliseconds erp 2000\nsentinel failover-timeout erp 3000";
        let sentinels = [(); 3].map(|()| server.start(&format!("{watch}\n{times}")));
        let urls = sentinels.each_ref().map(Redis::url);
        let stack = on(json!({"sentinel": {"master": "erp", "urls": urls}, "timeout": "30s"})).start_issuers();
        let tokens = stack.sign_in(MANAGER);
        assert_eq!(stack.issuer().admin(json!({"jti": "j"})).gets("204").header(WARNING), None);
        until("the sentinels know all", || sentinels.iter().all(|it| it.info().contains("slaves=1,sentinels=3")));

        [&master, &sentinels[0]].iter().for_each(|it| it.process.signal("STOP"));
        until("the replica is promoted", || replica.info().contains("role:master"));
        assert_recovers(stack.issuer(), &replica);
        assert_eq!(stack.grant_status(&tokens.grant), "current");
        stack.issuer().until_heartbeat();
    });
}

#[test]
fn a_sentinel_that_missed_the_failover_is_not_believed() {
    let (old, new) = (Redis::start(""), Redis::start(""));
    let sentinel = |master: &Redis, epoch: u8| {
        Redis::start(&format!("sentinel monitor erp 127.0.0.1 {} 1\nsentinel config-epoch erp {epoch}", master.port))
    };
    let (stale, current) = (sentinel(&old, 0), sentinel(&new, 1));
    new.tell(&["SET", "revoked:j", "1"]);
    stale.process.signal("STOP");
    let urls = [stale.url(), current.url()];
    let stack = on(json!({"sentinel": {"master": "erp", "urls": urls}, "timeout": "10s"})).start_issuers();
    let assert_stays = || {
        for _ in 0..15 {
            let reply = status_of(stack.issuer(), &["j".into()]).gets("200");
            assert_eq!(reply.json()["answers"][0]["identity"], "revoked");
            std::thread::sleep(Duration::from_millis(100));
        }
    };
    stale.process.signal("CONT");
    assert_stays();
    current.process.signal("STOP");
    assert_stays();
}

#[test]
fn a_frozen_cluster_master_is_left_behind_even_if_it_was_the_only_seed() {
    // Redis 6 cannot be given a port for the cluster's bus.
    at_once(2, |n| {
        let (server, buses) = ([Server::Redis7, Server::Valkey][n], [(); 4].map(|()| free_port()));
        let settings = "cluster-enabled yes\ncluster-node-timeout 2000\ncluster-replica-validity-factor 0";
        let nodes = buses.map(|bus| server.start(&format!("{settings}\ncluster-port {bus}")));
        let [master, .., replica] = &nodes;
        for (node, [first, last]) in nodes.iter().zip([["2", "16383"], ["0", "0"], ["1", "1"]]) {
            node.tell(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
        }
        for node in &nodes[1..] {
            node.tell(&["CLUSTER", "MEET", "127.0.0.1", &master.port.to_string(), &buses[0].to_string()]);
        }
        let all_see = |text: &str| nodes.iter().all(|it| it.ask::<String>(&["CLUSTER", "NODES"]).contains(text));
        until("the cluster has formed", || {
            nodes.iter().all(|node| node.ask::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok"))
        });
        replica.tell(&["CLUSTER", "REPLICATE", &master.ask::<String>(&["CLUSTER", "MYID"])]);
        replica.until_synced();
        until("all know the replica", || all_see("slave"));
        let stack = on(json!({"cluster": [master.url()], "timeout": "30s"})).start_issuers();
        let tokens = stack.sign_in(MANAGER);
        assert_eq!(stack.issuer().admin(json!({"jti": "j"})).gets("204").header(WARNING), None);

        master.process.signal("STOP");
        until("the replica is promoted", || replica.info().contains("role:master"));
        assert_recovers(stack.issuer(), replica);
        assert_eq!(stack.grant_status(&tokens.grant), "current");
        stack.issuer().until_heartbeat();
    });
}

#[test]
fn a_revocation_that_no_replica_confirms_gets_a_warning() {
    for (server, acl) in [(Server::Valkey, documented_acl()), (Server::Redis6, RELEASED_ACL.into())] {
        let (stack, mut replica) = (server.plan(&acl).with_login().start_issuers(), server.start(""));
        let warning = |request: Call, verdict| request.gets(verdict).header(WARNING).map(String::from);
        let writes = || {
            let login = stack.logging_in("clerk").gets("200");
            let refresh = json!({"refreshToken": login.field("refreshToken")});
            [
                warning(stack.issuer().admin(json!({"jti": guid()})), "204"),
                warning(stack.call("POST /api/auth/refresh").json(refresh), "200"),
                warning(stack.call("POST /api/auth/logout").bearer(&login.field("accessToken")), "204"),
            ]
        };
        assert_eq!(writes(), [None, None, None], "with no replica");
        replica.follow(stack.plan.redis.port);
        until("a replica confirms", || writes() == [None, None, None]);
        let counted = stack.issuer().metric("erp_issuer_unconfirmed_writes_total");

        replica.process.signal("STOP");
        assert_eq!(warning(stack.issuer().admin(json!({"user": MANAGER})), "204").unwrap(), "unconfirmed");
        replica.process.kill();
        assert!(writes().iter().all(Option::is_some));
        assert_eq!(stack.issuer().metric("erp_issuer_unconfirmed_writes_total"), counted + 4);
        assert_has(&stack.issuer().whole_log(), "no Redis replica confirmed a revocation");
    }
}

#[test]
fn refusing_an_unconfirmed_write_costs_no_login_and_a_retry_is_refused_too() {
    let plan = Plan::new().with_login().issuer(json!({"redis": {"on_unconfirmed": "refuse"}}));
    let mut replica = Redis::start("");
    replica.follow(plan.redis.port);
    let stack = plan.start_issuers();
    let (tokens, leaving) = (stack.sign_in(MANAGER), stack.log_in("agent"));
    let refresh = json!({"refreshToken": stack.logging_in("clerk").gets("200").field("refreshToken")});
    let writes = [
        (stack.issuer().admin(json!({"user": MANAGER})), "204"),
        (stack.call("POST /api/auth/refresh").json(refresh), "200"),
        (stack.call("POST /api/auth/logout").bearer(&leaving), "204"),
    ];
    replica.process.kill();
    for (request, _) in writes.iter().chain(&writes) {
        request.gets(UNAVAILABLE);
    }
    assert_eq!(stack.grant_status(&tokens.grant), "revoked");
    replica.restart();
    replica.follow(stack.plan.redis.port);
    writes.iter().for_each(|(request, verdict)| request.soon_gets(verdict));
}

/// Set `SEED` to try another order of faults.
#[test]
fn no_confirmed_revocation_is_undone_by_random_failovers() {
    let seed = std::env::var("SEED").map_or(1, |it| it.parse().unwrap());
    at_once(SERVERS.len(), |n| run_failovers(SERVERS[n], fastrand::Rng::with_seed(seed + n as u64)));
}

/// What became of the revocations that were sent.
#[derive(Default)]
struct Revocations {
    answered: usize,
    confirmed: Vec<String>,
}

/// Ends the revoking threads, also when an assertion fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn run_failovers(server: Server, mut random: fastrand::Rng) {
    let mut master = server.start("");
    let address = Forwarder::to(master.port);
    let plan =
        on(json!({"url": address.url()})).filter(json!({"issuer_service": {"max_staleness": "1s", "timeout": "2s"}}));
    let stack = Plan { replicas: 2, ..plan }.start();
    let tokens = stack.sign_in(MANAGER);
    let request =
        |jti: &str| stack.call("/api/orders").by(&tokens).bearer(&stack.identity(MANAGER, json!({"jti": jti})));
    stack.issuer().revoke(json!({"jti": "first"}));
    let began = Instant::now();
    let (valid, revoked) = (Traffic::of(&request("valid")), Traffic::of(&request("first")));
    let (log, stop) = (Mutex::new(Revocations::default()), AtomicBool::new(false));
    let until_more = |what: &str, count: fn(&Revocations) -> usize, more: usize| {
        let before = count(&log.lock().unwrap());
        until(what, || count(&log.lock().unwrap()) >= before + more);
    };
    let new_replica = |master: &Redis| {
        let (link, replica) = (Forwarder::to(master.port), server.start(""));
        replica.follow(link.port);
        (link, replica)
    };
    let (mut link, mut replica) = new_replica(&master);

    std::thread::scope(|scope| {
        let _stop = Stop(&stop);
        for issuer in &stack.issuers {
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) {
                    let jti = guid();
                    let reply = issuer.admin(json!({"jti": jti})).send();
                    let mut log = log.lock().unwrap();
                    log.answered += 1;
                    log.confirmed.extend((reply.status == 204 && reply.header(WARNING).is_none()).then_some(jti));
                    drop(log);
                    std::thread::sleep(Duration::from_millis(20));
                }
            });
        }
        let mut faults = [("STOP", true), ("KILL", true), ("STOP", false), ("KILL", false)];
        random.shuffle(&mut faults);
        for (signal, replica_lags) in faults.into_iter().take(3) {
            until_more("revocations are confirmed", |it| it.confirmed.len(), random.usize(3..20));
            if replica_lags {
                link.stall();
                until_more("revocations go on", |it| it.answered, 2);
            }
            master.process.signal(signal);
            replica.tell(&["REPLICAOF", "NO", "ONE"]);
            address.switch_to(replica.port);
            stack.issuers.iter().for_each(|issuer| assert_recovers(issuer, &replica));
            let next = new_replica(&replica);
            (master, link) = (std::mem::replace(&mut replica, next.1), next.0);

            let confirmed = log.lock().unwrap().confirmed.clone();
            for jtis in confirmed.chunks(200) {
                let (status, mut answers) = (status_of(stack.issuer(), jtis), Value::Null);
                until("status is answered", || {
                    answers = status.send().json()["answers"].take();
                    answers.is_array()
                });
                let undone = answers.as_array().unwrap().iter().filter(|it| it["identity"] != "revoked").count();
                assert_eq!(undone, 0, "on {server:?} after {signal}");
            }
            valid.until("200");
        }
    });
    assert!(valid.verdicts().iter().all(|it| it == "200" || it == UNAVAILABLE), "{:?}", valid.verdicts());
    revoked.assert_refused_after(began, "498 identity_revoked");
}
