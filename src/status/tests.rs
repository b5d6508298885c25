use std::{rc::Rc, time::Duration};

use super::{
    FeedPoller, Staleness, StatusCache, TokenStatus,
    log::{ChangeLog, Event, Since},
    protocol::{Answer, Query, TenantStatus},
};
use crate::token::Id;

/// Times are steps of a millisecond.
const STALENESS: u64 = 400;

fn query() -> Query {
    Query { tenant: Id::new("acme"), ..Query::default() }
}

fn status(asked: u64) -> Rc<TokenStatus> {
    let answer = Answer { tenant: query().tenant.map(TenantStatus::Active), ..Answer::default() };
    TokenStatus::new(query(), answer, time(asked)).unwrap().into()
}

fn jitter(seed: u64) -> fastrand::Rng {
    fastrand::Rng::with_seed(seed)
}

fn time(step: u64) -> Duration {
    Duration::from_millis(step)
}

#[test]
fn failed_polls_back_off_with_jitter() {
    let pause_after = |failures: u32, now: u64| {
        let mut feed = FeedPoller::default();
        (0..failures).for_each(|_| feed.finish(None, time(now), time(now), &mut jitter(now)));
        (0..).find(|pause| feed.begin(time(now + pause))).unwrap()
    };
    assert_eq!(pause_after(1, 0), 0);
    assert!((50..=100).contains(&pause_after(2, 0)) && (350..=700).contains(&pause_after(4, 0)));
    let longest: std::collections::BTreeSet<_> = (0..20).map(|now| pause_after(40, now)).collect();
    assert!(longest.len() > 10 && longest.iter().all(|pause| (1500..=3000).contains(pause)), "{longest:?}");
}

#[test]
fn an_answer_in_use_never_lapses_and_an_idle_one_is_left_to() {
    for period in 1..=STALENESS * 3 / 4 {
        let (mut cache, bound) = (StatusCache::new(1 << 20), Staleness { max: time(STALENESS), grace: Duration::ZERO });
        cache.store(&status(1), bound);
        let mut last_refresh = 0;
        for now in 2..10 * STALENESS {
            if now % period == 0 && now < 5 * STALENESS {
                assert!(cache.get(&query(), bound, time(now)).is_some(), "used every {period} steps");
            }
            cache.refresh(time(now), |_| {
                last_refresh = now;
                true
            });
            if last_refresh == now {
                cache.store(&status(now - 1), bound);
            }
        }
        assert!(last_refresh < 7 * STALENESS);
    }
}

#[test]
fn a_cursor_from_before_a_gap_is_told_to_forget_everything() {
    let mut log = ChangeLog::starting_at("e", 0);
    for (previous, stamp) in [(0, 1), (2, 3)] {
        log.push(Event { stamp, previous, topic: "t".into(), urgent: true, is_token_id: false });
    }
    let resets =
        ["e.0", "e.1", "e.2"].map(|cursor| matches!(log.since(cursor), Since::News { changes, .. } if changes.reset));
    assert_eq!(resets, [true, true, false]);
}

#[test]
fn each_use_answer_and_failure_brings_the_next_refresh_forward() {
    let (mut cache, staleness) = (StatusCache::new(1 << 20), Staleness { max: time(4000), grace: time(9000) });
    let first_refresh = |cache: &mut StatusCache, from: u64| {
        (from..from + 5000).find(|step| {
            let mut asked = false;
            cache.refresh(time(*step), |_| !std::mem::replace(&mut asked, true));
            asked
        })
    };
    cache.store(&status(0), staleness);
    assert_eq!(first_refresh(&mut cache, 0), None);
    cache.get(&query(), staleness, time(1));
    // One that finds no room is offered again.
    cache.refresh(time(3000), |_| false);
    assert_eq!(first_refresh(&mut cache, 1), Some(3000));

    cache.note_failure(&query(), time(3010));
    assert_eq!(first_refresh(&mut cache, 3010).map(time), Some(Staleness::retry_at(1, time(3010))));

    // It was used while this answer was on its way.
    cache.get(&query(), staleness, time(4100));
    cache.store(&status(4050), staleness);
    assert_eq!(first_refresh(&mut cache, 4100), Some(7050));
}
