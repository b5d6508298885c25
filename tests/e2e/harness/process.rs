//! Child processes, ports, folders and waiting.

use std::{
    fs::{self, File},
    io::Write,
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

use tempfile::TempDir;

use super::{SECRETS, Value};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Generous, since it only bounds a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Below the range from which the kernel picks, so that a port stays ours across a restart.
pub fn free_port() -> u16 {
    /// More than the suite uses, so that only a soak test comes round to a port again.
    const BLOCK: u16 = 4000;
    static NEXT: AtomicU32 = AtomicU32::new(0);
    /// A listener on its first port claims a block, so that two runs of the tests never choose the same port.
    static CLAIM: LazyLock<(u16, TcpListener)> = LazyLock::new(|| {
        let claim = |first| Some((first, TcpListener::bind(("127.0.0.1", first)).ok()?));
        (11_000..31_000).step_by(BLOCK.into()).find_map(claim).expect("five other runs have claimed all the ports")
    });
    let next = || CLAIM.0 + (NEXT.fetch_add(1, Ordering::Relaxed) % u32::from(BLOCK)) as u16;
    std::iter::repeat_with(next).find(|port| is_free(*port)).unwrap()
}

/// It does not listen, since a child that another thread is starting would hold the port until it had started.
fn is_free(port: u16) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], port).into()).is_ok()
}

#[track_caller]
pub fn until(what: &str, holds: impl FnMut() -> bool) {
    until_within(PATIENCE, what, holds);
}

#[track_caller]
pub fn until_within(limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < limit, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("erp-authz-").tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Replaces the file in one step, which is what Envoy watches for.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let (draft, path) = (self.path("draft"), self.path(name));
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&draft, content).unwrap();
        fs::rename(draft, &path).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }
}

/// A file of the project.
pub fn shipped(path: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

pub fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(text).unwrap()
}

/// A command that has the tests' secrets in its environment, and runs at the top of the project.
pub fn command(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).envs(SECRETS.iter().map(|(name, secret)| (name, secret))).current_dir(ROOT);
    command
}

pub struct Finished {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Finished {
    pub fn of(mut command: Command, input: &str) -> Self {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        // A program that fails early does not read it.
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code().unwrap_or(-1), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out.trim_end().into()
    }

    /// All that it printed.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(self.code, code, "{}{}", self.out, self.err);
        self.out + &self.err
    }
}

pub fn run(program: &str, arguments: &[&str]) -> Finished {
    Finished::of(command(program, arguments), "")
}

pub const TOOL: &str = env!("CARGO_BIN_EXE_erp-authz");

pub fn tool(arguments: &[&str]) -> Finished {
    run(TOOL, arguments)
}

/// Killed when dropped. A failing test shows the end of its log.
pub struct Process {
    child: Child,
    log: PathBuf,
    _folder: Folder,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let folder = Folder::new();
        let log = PathBuf::from(folder.path("log"));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        Self { child, log, _folder: folder }
    }

    #[track_caller]
    pub fn ready_when(mut self, ready: impl Fn() -> bool) -> Self {
        until_within(3 * PATIENCE, "a server is ready", || {
            assert!(self.child.try_wait().unwrap().is_none(), "a server ended at its start");
            ready()
        });
        self
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// The lines of the log that are JSON.
    pub fn records(&self) -> Vec<Value> {
        self.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    pub fn signal(&self, name: &str) {
        run("sh", &["-c", &format!("kill -{name} {}", self.child.id())]).ok();
    }

    pub fn wait(&mut self) -> ExitStatus {
        until("a process ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().rev().take(8).map(|line| format!("  {line:.300}")).collect();
            eprintln!("--- the end of a log, last line first\n{}", tail.join("\n"));
        }
    }
}
