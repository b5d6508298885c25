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

#[cfg(test)]
mod tests {
    use std::{env, process::Command, time::Duration};

    /// The test runs itself once more, since the process that it watches has to end.
    #[tokio::test]
    async fn a_task_that_dies_ends_the_process() {
        const IS_WATCHED: &str = "ERP_AUTHZ_TEST_IS_WATCHED";
        if env::var_os(IS_WATCHED).is_some() {
            super::spawn("doomed", async { std::panic::resume_unwind(Box::new(())) });
            return tokio::time::sleep(Duration::from_secs(30)).await;
        }
        let mut watched = Command::new(env::current_exe().unwrap());
        let ended = watched.arg("a_task_that_dies_ends_the_process").env(IS_WATCHED, "1").output().unwrap();
        assert_eq!(ended.status.code(), Some(1));
    }
}
