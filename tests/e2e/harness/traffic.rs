//! Requests that flow while a test breaks things.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use super::{Call, until};

pub struct Traffic {
    /// When each request was sent, and its verdict.
    log: Arc<Mutex<Vec<(Instant, String)>>>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Traffic {
    pub fn of(request: &Call) -> Self {
        let mut traffic = Self { log: Arc::default(), stop: Arc::default(), threads: Vec::new() };
        for _ in 0..2 {
            let (request, log, stop) = (request.clone(), traffic.log.clone(), traffic.stop.clone());
            traffic.threads.push(std::thread::spawn(move || {
                while !stop.load(Ordering::Relaxed) {
                    let sent = Instant::now();
                    let verdict = request.try_send().map_or_else(|error| error.to_string(), |reply| reply.verdict());
                    log.lock().unwrap().push((sent, verdict));
                    // Paced, to leave the machine to the other tests.
                    std::thread::sleep(Duration::from_millis(5));
                }
            }));
        }
        traffic
    }

    /// Waits until a request sent from now on has got this verdict.
    #[track_caller]
    pub fn until(&self, verdict: &str) {
        let from = Instant::now();
        until(&format!("traffic gets {verdict}"), || self.since(from).contains(verdict));
    }

    /// The verdicts on requests sent from `from` on. It waits for some, if that time is still to come.
    pub fn after(&self, from: Instant) -> Vec<String> {
        until("traffic flows", || self.log.lock().unwrap().iter().filter(|(sent, _)| *sent >= from).count() >= 6);
        self.since(from).into_iter().collect()
    }

    /// Requests sent from `from` on got this refusal or met an outage, and the refusal is what they get in the end.
    #[track_caller]
    pub fn assert_refused_after(&self, from: Instant, refusal: &str) {
        self.until(refusal);
        let verdicts = self.after(from);
        assert!(verdicts.iter().all(|it| it == refusal || it == "503 unavailable"), "{verdicts:?}");
    }

    /// Every verdict that was given, once.
    pub fn verdicts(&self) -> Vec<String> {
        self.log
            .lock()
            .unwrap()
            .iter()
            .map(|(_, verdict)| verdict.clone())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    fn since(&self, from: Instant) -> BTreeSet<String> {
        self.log.lock().unwrap().iter().filter(|(sent, _)| *sent >= from).map(|(_, verdict)| verdict.clone()).collect()
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Runs `act` for each number at once, and gives the results in order.
pub fn at_once<T: Send>(count: usize, act: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let act = &act;
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || act(n))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
