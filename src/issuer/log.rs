//! Standard error, written by a thread of its own, so that an unread pipe or a full disk stops nothing else.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    fmt::Display,
    io::{self, ErrorKind, Write},
    sync::{
        LazyLock, Mutex, OnceLock, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    thread::sleep,
    time::{Duration, Instant},
};

use prometheus_client::metrics::counter::Counter;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder};
use tracing_subscriber::EnvFilter;

/// The most lines that wait to be written.
const MAX_WAITING: usize = 32_768;
/// A command stops waiting for a reader who has taken nothing for this long.
const COMMAND_PATIENCE: Duration = Duration::from_secs(10);
/// How long a server waits for its last lines when it ends.
const SERVER_FLUSH: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(1);

/// The lines that found the queue full, or could not be written.
pub static DROPPED_LINES: LazyLock<Counter> = LazyLock::new(Counter::default);
static QUEUE: OnceLock<Queue> = OnceLock::new();
/// The lines in the queue, with the one that is being written.
static WAITING: AtomicUsize = AtomicUsize::new(0);
/// When the write that is under way began.
static WRITING_SINCE: Mutex<Option<Instant>> = Mutex::new(None);

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    /// It drops a line that finds the queue full.
    Server,
    /// It waits for room while the log is being read, since a large import has more audit lines than the queue holds.
    Command,
}

struct Queue {
    lines: NonBlocking,
    program: Program,
}

/// Sends `tracing`'s events and panics through the queue.
pub fn start(program: Program) {
    let (lines, guard) = NonBlockingBuilder::default().buffered_lines_limit(MAX_WAITING).finish(Drain::default());
    // `flush` takes the guard's place. The guard gives up after a second, and may then block on standard output.
    std::mem::forget(guard);
    QUEUE.get_or_init(|| Queue { lines, program });
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("warn,erp_authz=info,audit=info"));
    tracing_subscriber::fmt()
        .json()
        .flatten_event(true)
        .with_span_list(false)
        .log_internal_errors(false)
        .with_env_filter(filter)
        .with_writer(|| Intake)
        .init();
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        let backtrace = (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string());
        tracing::error!(backtrace, "{panic}");
    }));
}

/// Writes a plain line to standard error, in place of `eprintln!`, which can block and panic.
pub fn tell(line: impl Display) {
    enqueue(format!("{line}\n").as_bytes());
}

/// Writes a command's result to standard output, after the lines that came before it.
pub fn print(result: impl Display) -> io::Result<()> {
    flush();
    writeln!(io::stdout(), "{result}")
}

/// Waits until every line is written, or until waiting is of no use.
pub fn flush() {
    let Some(queue) = QUEUE.get() else { return };
    let began = Instant::now();
    let may_wait = || match queue.program {
        Program::Server => began.elapsed() < SERVER_FLUSH,
        Program::Command => is_being_read(),
    };
    while WAITING.load(Ordering::SeqCst) > 0 && may_wait() {
        sleep(PAUSE);
    }
}

fn is_being_read() -> bool {
    let since = *WRITING_SINCE.lock().unwrap_or_else(PoisonError::into_inner);
    since.is_none_or(|since| since.elapsed() < COMMAND_PATIENCE)
}

fn enqueue(line: &[u8]) {
    let Some(queue) = QUEUE.get() else { return };
    let with_one_more = |waiting: usize| (waiting < MAX_WAITING).then_some(waiting + 1);
    while WAITING.fetch_update(Ordering::SeqCst, Ordering::SeqCst, with_one_more).is_err() {
        if queue.program == Program::Server || !is_being_read() {
            DROPPED_LINES.inc();
            return;
        }
        sleep(PAUSE);
    }
    // This cannot fail, since the line has its place in the queue.
    let _ = queue.lines.clone().write_all(line);
}

/// The near end of the queue. `tracing` gives it each line in one write.
struct Intake;

impl Write for Intake {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        enqueue(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The far end of the queue. It gets each line in one write, and counts those that standard error does not take.
#[derive(Default)]
struct Drain {
    /// Whether a failure cut the last line short, so that the next must not be joined to it.
    is_mid_line: bool,
}

impl Drain {
    fn write_line(&mut self, line: &[u8]) -> io::Result<()> {
        if self.is_mid_line {
            self.write_whole(b"\n")?;
        }
        self.write_whole(line)
    }

    fn write_whole(&mut self, mut rest: &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            match io::stderr().write(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    rest = rest.get(written..).unwrap_or_default();
                    self.is_mid_line = !rest.is_empty();
                }
                // Some parents hand over a pipe that does not block.
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => sleep(PAUSE),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Write for Drain {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let note = |since| *WRITING_SINCE.lock().unwrap_or_else(PoisonError::into_inner) = since;
        note(Some(Instant::now()));
        if self.write_line(line).is_err() {
            DROPPED_LINES.inc();
        }
        note(None);
        WAITING.fetch_sub(1, Ordering::SeqCst);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
