//! Tasks that the issuer cannot do without, and that no request waits for.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use super::log;

/// Runs `task` until it returns. If it panics, the process ends with status 1, to be started again by its supervisor.
///
/// The task alone is not restarted, since it may have left shared state half changed, such as the feed's position.
pub fn spawn(name: &'static str, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(AssertUnwindSafe(task).catch_unwind().map(move |outcome| {
        if outcome.is_err() {
            tracing::error!(task = name, "a background task died, so the issuer ends");
            log::flush();
            std::process::exit(1);
        }
    }));
}
