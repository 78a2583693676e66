//! The `keyward` command-line tool: argument parsing and terminal output. The work itself is done
//! by the lower layers.

mod commands;
mod connect;
mod encoding;
mod group_edit;
mod group_selector;
mod input;
mod limits;
mod money;
mod output;
mod pem;
mod signal;
mod usage_error;
mod value_enums;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;
use tokio::runtime::{Builder, Runtime};

use self::commands::billing::{budget, credit, events, price, usage};
use self::commands::operator::{credential, erase, table, workspace};
use self::commands::{check, dev, group, import, invoke, key, keygen, proxy, register, sign};
use self::output::{AlreadyLogged, Output};
use self::usage_error::UsageError;

const AFTER_HELP: &str = "\
Environment:
  KEYWARD_URL             API base URL, for every command that calls the API
  KEYWARD_API_KEY         Workspace credential, for the same commands
  KEYWARD_PRIVATE_KEY     Path to the private key's PEM file, for sign, register, import and check
  KEYWARD_WEBHOOK_SECRET  Webhook signing secret, for events --post
  KEYWARD_TABLE           DynamoDB table name, for table, workspace, credential and erase

Examples:
  keyward dev
  keyward group create acct_7 --model lab/model --limit requests/minute=60
  keyward register --customer acct_7 < key.txt
  keyward import keys.csv --dry-run
  keyward usage --month 2030-01 --csv

Exit codes: 0 success, 1 rejected or failed, 2 usage error.";

/// Register, group, limit and verify the API keys that your customers already have
#[derive(Parser)]
#[command(name = "keyward", version, after_help = AFTER_HELP)]
struct Cli {
    /// Print the result as a single JSON value on stdout
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Dev(dev::Args),
    Register(register::Args),
    Import(import::Args),
    Proxy(proxy::Args),
    Check(check::Args),
    Usage(usage::Args),
    Events(events::Args),
    #[command(subcommand)]
    Group(group::Command),
    #[command(subcommand)]
    Key(key::Command),
    #[command(subcommand)]
    Price(price::Command),
    #[command(subcommand)]
    Budget(budget::Command),
    #[command(subcommand)]
    Credit(credit::Command),
    Keygen(keygen::Args),
    Sign(sign::Args),
    #[command(subcommand)]
    Table(table::Command),
    #[command(subcommand)]
    Workspace(workspace::Command),
    #[command(subcommand)]
    Credential(credential::Command),
    Erase(erase::Args),
    Invoke(invoke::Args),
    /// Print a shell completion script
    #[command(after_help = "Example:\n  source <(keyward completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Runs the `keyward` CLI with the process's arguments.
pub fn run_cli() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| usage_error::exit(error));
    let out = Output::new(cli.json);
    let runtime = runtime_for(&cli.command).map_err(anyhow::Error::from);
    let result = runtime.and_then(|runtime| runtime.block_on(run(cli.command, &out)));
    crate::proxy::telemetry::log::flush();
    result.map_or_else(
        |error| {
            if !error.is::<AlreadyLogged>() {
                out.print_error(&error);
            }
            ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
        },
        |()| ExitCode::SUCCESS,
    )
}

/// On a multi-threaded runtime, one proxied request causes several cross-thread wake-ups. `proxy
/// --single-thread` avoids that cost.
fn runtime_for(command: &Command) -> std::io::Result<Runtime> {
    match command {
        Command::Proxy(args) if args.single_thread => {
            Builder::new_current_thread().enable_all().build()
        }
        _ => Runtime::new(),
    }
}

async fn run(command: Command, out: &Output) -> Result<()> {
    match command {
        Command::Dev(args) => dev::run(args, out).await,
        Command::Register(args) => register::run(args, out).await,
        Command::Import(args) => import::run(args, out).await,
        Command::Proxy(args) => proxy::run(args, out).await,
        Command::Check(_) => check::run(out).await,
        Command::Usage(args) => usage::run(args, out).await,
        Command::Events(args) => events::run(args, out).await,
        Command::Group(command) => group::run(command, out).await,
        Command::Key(command) => key::run(command, out).await,
        Command::Price(command) => price::run(command, out).await,
        Command::Budget(command) => budget::run(command, out).await,
        Command::Credit(command) => credit::run(command, out).await,
        Command::Keygen(args) => keygen::run(&args, out),
        Command::Sign(args) => sign::run(&args, out),
        Command::Table(command) => table::run(command, out).await,
        Command::Workspace(command) => workspace::run(command, out).await,
        Command::Credential(command) => credential::run(command, out).await,
        Command::Erase(args) => erase::run(args, out).await,
        Command::Invoke(args) => invoke::run(&args, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "keyward", &mut script);
            let script = String::from_utf8(script)?;
            out.print(&json!({ "script": script }), script.lines())
        }
    }
}
