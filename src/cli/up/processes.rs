//! Child processes that never outlive this one.

use std::{
    fs::File,
    net::{SocketAddr, TcpListener},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};

const PATIENCE: Duration = Duration::from_secs(120);

pub fn on_path(name: &str) -> Option<PathBuf> {
    let is_program = |it: &PathBuf| it.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
    let found = std::env::split_paths(&std::env::var_os("PATH")?).map(|it| it.join(name)).find(is_program)?;
    std::path::absolute(found).ok()
}

/// A loopback address that is free now. Port 0 is any.
pub fn free(port: u16) -> std::io::Result<SocketAddr> {
    TcpListener::bind(("127.0.0.1", port))?.local_addr()
}

/// A process group, led by a shell that kills it once our end of a pipe closes. So even SIGKILL leaves nothing running.
pub struct Group(Child);

impl Group {
    pub fn new() -> anyhow::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", "read _; kill -s KILL 0"]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self(shell.process_group(0).spawn().context("cannot start /bin/sh")?))
    }

    /// What it prints goes to `log`, unless `output` takes its standard output.
    pub fn start(
        &self,
        name: &'static str,
        mut command: Command,
        log: &Path,
        output: Option<Stdio>,
    ) -> anyhow::Result<Process> {
        let file = File::create(log)?;
        command.process_group(self.0.id().cast_signed()).stdin(Stdio::null()).stderr(file.try_clone()?);
        let child = command.stdout(output.unwrap_or(file.into())).spawn();
        let child = child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Process { name, child, log: log.into() })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        drop(self.0.wait());
    }
}

pub struct Process {
    name: &'static str,
    pub child: Child,
    log: PathBuf,
}

impl Process {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into()
    }

    pub fn failure(&self, what: &str) -> anyhow::Error {
        let log = self.log();
        let tail = log.lines().skip(log.lines().count().saturating_sub(8)).map(|line| format!("\n  {line:.600}"));
        anyhow!("{} {what}. The end of its log:{}", self.name, String::from_iter(tail))
    }

    pub fn ensure_running(&mut self) -> anyhow::Result<()> {
        self.child.try_wait()?.map_or(Ok(()), |status| Err(self.failure(&format!("ended with {status}"))))
    }

    pub async fn until(&mut self, what: &str, mut holds: impl AsyncFnMut() -> bool) -> anyhow::Result<()> {
        let began = Instant::now();
        while !holds().await {
            self.ensure_running()?;
            if began.elapsed() > PATIENCE {
                return Err(self.failure(&format!("did not {what}")));
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        Ok(())
    }

    /// Waits for its end. A failure is told in the program's own words.
    pub async fn finish(mut self) -> anyhow::Result<()> {
        loop {
            match self.child.try_wait()? {
                Some(status) if status.success() => return Ok(()),
                Some(_) => bail!("{}", Vec::from_iter(self.log().lines().filter(|it| !it.starts_with('{'))).join("\n")),
                None => tokio::time::sleep(Duration::from_millis(25)).await,
            }
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}
