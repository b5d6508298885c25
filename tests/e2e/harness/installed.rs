//! The programs as a user has them: installed under a prefix, outside the checkout, with a clean environment.

use std::process::Command;

use super::*;

pub struct Installed {
    pub home: Folder,
}

impl Installed {
    pub fn new() -> Self {
        let home = Folder::new();
        run("scripts/install", &[&home.path("prefix"), TOOL, ISSUER, "dist/erp_authz.wasm"]).ok();
        std::os::unix::fs::symlink(envoy_binary(), home.path("prefix/bin/envoy")).unwrap();
        std::fs::create_dir(home.path("tmp")).unwrap();
        Self { home }
    }

    /// Only `PATH` is set, and `TMPDIR`, by which a test knows its own processes and files.
    pub fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("/bin/bash");
        shell.args(["--norc", "-euo", "pipefail", "-c", script]).env_clear().current_dir(self.home.path(""));
        let path = format!("{}:/usr/local/bin:/usr/bin:/bin", self.home.path("prefix/bin"));
        shell.env("PATH", path).env("TMPDIR", self.home.path("tmp"));
        shell
    }

    pub fn run(&self, script: &str) -> Finished {
        Finished::of(self.shell(script), "")
    }

    /// Starts an `erp-authz up` line on a free port.
    pub fn up(&self, line: &str) -> (Process, u16) {
        let port = free_port();
        let mut up = Process::start(self.shell(&format!("exec {} --port {port}", line.trim())));
        until_within(3 * PATIENCE, "`up` is ready", || {
            assert!(up.is_running(), "`up` ended at its start");
            up.log().contains("Ctrl-C")
        });
        (up, port)
    }

    #[track_caller]
    pub fn edit(&self, file: &str, old: &str, new: &str) {
        let text = self.home.read(file);
        assert_has(&text, old);
        self.home.write(file, text.replacen(old, new, 1));
    }

    /// Those that this home's commands started, and that still run.
    pub fn processes(&self) -> usize {
        run("ps", &["axeww"])
            .ok()
            .lines()
            .filter(|it| it.contains(&format!("TMPDIR={}", self.home.path("tmp"))))
            .count()
    }
}
