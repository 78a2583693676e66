//! `keyward keygen`: generates a signing key pair.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::cli::output::{Output, columns};
use crate::cli::pem;
use crate::client::PrivateKey;

/// Generate an OpenSSL-compatible Ed25519 key pair
#[derive(clap::Args)]
pub struct Args {
    /// Where to write the private key. An existing file is never overwritten
    #[arg(long, value_name = "FILE", default_value = "keyward-private.pem")]
    out: PathBuf,
}

pub fn run(args: &Args, out: &Output) -> Result<()> {
    let key = PrivateKey::from_seed(rand::random());
    pem::save_private_key(&key, &args.out)?;
    let is_project =
        |folder: &Path| [".git", "template.yaml"].iter().any(|name| folder.join(name).exists());
    if args.out.canonicalize()?.ancestors().any(is_project) {
        out.eprint("note: the private key is inside a project directory, where a commit or a deploy could upload it. Move it elsewhere");
    }
    let (path, public_key) = (args.out.display().to_string(), String::from(key.public_key()?));
    let value = json!({ "private_key_path": path, "public_key": public_key });
    out.print(&value, columns([["private key".into(), path], ["public key".into(), public_key]]))
}
