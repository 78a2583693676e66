//! `keyward dev`: runs a local API server on an embedded DynamoDB.

use std::fs::{self, File, TryLockError};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use serde_json::json;
use tokio::net::TcpListener;
use tower::limit::GlobalConcurrencyLimitLayer;

use crate::api;
use crate::cli::output::Output;
use crate::cli::pem;
use crate::local::embedded_dynamo::{EmbeddedDynamo, TABLE};
use crate::local::sample;

/// The embedded database runs one operation at a time. Queueing excess requests here keeps them
/// from hitting the SDK's timeouts and being retried.
const MAX_CONCURRENT_REQUESTS: usize = 32;

/// Run the API on loopback, with an embedded DynamoDB and a sample workspace
#[derive(clap::Args)]
pub struct Args {
    /// Directory for the database, the sample private key and the `env` file
    #[arg(long, value_name = "DIR", default_value = ".keyward")]
    data: PathBuf,
    /// Port to listen on, or 0 for any free port
    #[arg(long, value_name = "N", default_value_t = 8787)]
    port: u16,
}

pub async fn run(Args { data, port }: Args, out: &Output) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("cannot listen on port {port} (choose another with --port)"))?;
    let url = format!("http://{}", listener.local_addr()?);
    let _lock = lock(&data)?;
    let data = data.canonicalize()?;

    let dynamo = EmbeddedDynamo::start(Some(&data.join("dynamodb.sqlite"))).await?;
    let sample = sample::install(&dynamo).await?;
    if sample.is_modified {
        out.eprint(
            "note: the sample credential has been revoked, or the sample public key replaced",
        );
    }
    let private_key = data.join("sample-private.pem");
    fs::remove_file(&private_key).ok();
    pem::save_private_key(&sample::private_key(), &private_key)?;

    let (private_key, env_file) = (private_key.to_string_lossy(), data.join("env"));
    let variables = [
        ("KEYWARD_URL", url.as_str()),
        ("KEYWARD_API_KEY", sample::API_KEY),
        ("KEYWARD_PRIVATE_KEY", &private_key),
        ("KEYWARD_TABLE", TABLE),
        ("GROUP_ID", sample.group_id.as_str()),
        ("AWS_ENDPOINT_URL_DYNAMODB", &dynamo.endpoint),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ACCESS_KEY_ID", "local"),
        ("AWS_SECRET_ACCESS_KEY", "local"),
    ];
    let exports = variables.map(|(name, value)| format!("export {name}={}\n", shell_quote(value)));
    fs::write(&env_file, exports.concat()).with_context(|| write_error(&data))?;

    let ready = json!({
        "url": url,
        "dynamodb_endpoint": dynamo.endpoint,
        "table": TABLE,
        "workspace_id": sample::WORKSPACE,
        "api_key": sample::API_KEY,
        "private_key_path": private_key,
        "group_id": sample.group_id,
    });
    out.print(&ready, welcome_message(&url, &env_file).lines())?;
    let router = api::router(dynamo.app())
        .layer(GlobalConcurrencyLimitLayer::new(MAX_CONCURRENT_REQUESTS))
        .layer(middleware::from_fn(run_to_completion));
    Ok(axum::serve(listener, router).await?)
}

/// Lambda finishes an invocation whose client has gone. hyper would cancel it, possibly between a
/// report's transaction and its counter writes.
async fn run_to_completion(request: Request, next: Next) -> Result<Response, StatusCode> {
    tokio::spawn(next.run(request)).await.or(Err(StatusCode::INTERNAL_SERVER_ERROR))
}

fn write_error(data: &Path) -> String {
    format!("cannot write to the directory {} (choose another with --data)", data.display())
}

/// Locks the data directory until the returned file is dropped.
fn lock(data: &Path) -> Result<File> {
    let file = fs::create_dir_all(data).and_then(|()| File::create(data.join("lock")));
    let file = file.with_context(|| write_error(data))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!("another `keyward dev` is using {}", data.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(|| write_error(data)),
    }
}

fn shell_quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn welcome_message(url: &str, env_file: &Path) -> String {
    let (env_file, model) = (shell_quote(&env_file.to_string_lossy()), sample::MODEL);
    format!(
        r#"Keyward is listening at {url}. To register a key and verify it, paste this into another terminal:

  . {env_file}
  KEY=sk-$(openssl rand -hex 24); BODY=$(mktemp)
  printf '{{"key":"%s"}}' "$KEY" > "$BODY"
  SIGNATURE=$(openssl pkeyutl -sign -rawin -inkey "$KEYWARD_PRIVATE_KEY" -in "$BODY" | openssl base64 -A)
  curl -sS -w '\n' "$KEYWARD_URL/v1/gateway/groups/$GROUP_ID/api_keys/register" \
    -H "Authorization: Api-Key $KEYWARD_API_KEY" -H "X-Baseten-Signature: $SIGNATURE" \
    --data-binary @"$BODY"; rm "$BODY"
  curl -sS -w '\n' "$KEYWARD_URL/v1/gateway/verify" -H "Authorization: Api-Key $KEYWARD_API_KEY" \
    -d '{{"key":"'"$KEY"'","model":"{model}"}}'

The first line also points every `keyward` command at this server. Press Ctrl-C to stop."#
    )
}
