//! Runs the built binaries as child processes, isolated from the user's environment.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{TABLE, text};

pub const CLI: &str = env!("CARGO_BIN_EXE_keyward");

/// A command that inherits no environment variables, and never contacts EC2's metadata service.
pub fn isolated_command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

pub fn aws_variables(endpoint: &str) -> [(&'static str, String); 5] {
    [
        ("AWS_ENDPOINT_URL_DYNAMODB", endpoint.to_owned()),
        ("AWS_REGION", "us-east-1".to_owned()),
        ("AWS_ACCESS_KEY_ID", "local".to_owned()),
        ("AWS_SECRET_ACCESS_KEY", "local".to_owned()),
        ("KEYWARD_TABLE", TABLE.to_owned()),
    ]
}

/// A child process that is killed with SIGKILL when dropped.
pub struct KillOnDrop(pub Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// The exit code and output of a finished command.
#[derive(Debug)]
pub struct CommandOutput {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:#?}"))
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.exits(0).json()
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) -> Self {
        assert!(self.stderr.contains(message), "{message:?} is not in {self:#?}");
        self.exits(code)
    }

    #[track_caller]
    pub fn never_prints(self, secret: &str) -> Self {
        assert!(!self.stdout.contains(secret) && !self.stderr.contains(secret), "{self:#?}");
        self
    }
}

/// A temporary directory and environment variables to run the CLI with.
#[derive(Clone)]
pub struct Shell {
    folder: std::sync::Arc<TempDir>,
    variables: Vec<(&'static str, String)>,
}

impl Shell {
    pub fn new() -> Self {
        Self { folder: TempDir::new().unwrap().into(), variables: Vec::new() }
    }

    pub fn with(&self, variables: impl IntoIterator<Item = (&'static str, impl ToString)>) -> Self {
        let mut shell = self.clone();
        shell
            .variables
            .extend(variables.into_iter().map(|(name, value)| (name, value.to_string())));
        shell
    }

    pub fn variable(&self, name: &str) -> &str {
        &self.variables.iter().rfind(|(variable, _)| *variable == name).unwrap().1
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = isolated_command(CLI);
        command.args(args).envs(self.variables.clone()).current_dir(self.folder.path());
        command
    }

    pub fn pipe(&self, args: &[&str], stdin: impl AsRef<[u8]>) -> CommandOutput {
        let mut command = self.command(args);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = child.spawn().unwrap();
        child.stdin.take().unwrap().write_all(stdin.as_ref()).ok();
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        CommandOutput { code: output.status.code().unwrap(), stdout, stderr }
    }

    /// Runs a command line, which is split at spaces.
    pub fn run(&self, line: &str) -> CommandOutput {
        self.run_with_stdin(line, "")
    }

    pub fn run_with_stdin(&self, line: &str, stdin: impl AsRef<[u8]>) -> CommandOutput {
        self.pipe(&line.split(' ').collect::<Vec<_>>(), stdin)
    }
}

/// A running `keyward dev`.
pub struct DevServer {
    /// The JSON line that it prints once it is ready.
    pub ready: Value,
    pub url: String,
    pub group: String,
    /// Configured for this server and its table.
    pub shell: Shell,
    _process: KillOnDrop,
}

impl DevServer {
    pub fn start() -> Self {
        Self::start_in(&Shell::new())
    }

    pub fn start_in(shell: &Shell) -> Self {
        let mut command = shell.command(&["dev", "--port", "0", "--json"]);
        let mut process =
            KillOnDrop(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let line =
            BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        let shell = shell.with(aws_variables(&text(&ready["dynamodb_endpoint"]))).with([
            ("KEYWARD_URL", text(&ready["url"])),
            ("KEYWARD_API_KEY", text(&ready["api_key"])),
            ("KEYWARD_PRIVATE_KEY", text(&ready["private_key_path"])),
        ]);
        let (url, group) = (text(&ready["url"]), text(&ready["group_id"]));
        Self { ready, url, group, shell, _process: process }
    }

    pub fn verify(&self, key: &str) -> Value {
        self.shell.run_with_stdin("key verify --json", key).json()
    }

    pub fn add_group(&self, external_id: &str) -> String {
        text(&self.shell.run(&format!("group create {external_id} --model m --json")).ok()["id"])
    }
}
