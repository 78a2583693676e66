//! The `keyward` command-line tool.

fn main() -> std::process::ExitCode {
    keyward::run_cli()
}
