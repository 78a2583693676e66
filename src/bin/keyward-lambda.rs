//! The Lambda function that serves the API.

/// The AWS SDK allocates heavily, so a faster allocator measurably cuts every request's CPU time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    keyward::run_function()
}
