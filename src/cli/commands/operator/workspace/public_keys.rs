//! `keyward workspace set-public-key`, `add-public-key` and `remove-public-key`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::cli::connect::{NO_SUCH_WORKSPACE, operator_store};
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::cli::pem;
use crate::domain::id::Id;
use crate::domain::workspace::{PublicKey, PublicKeys};
use crate::local::sample;
use crate::store::{CommitOutcome, ReadSet, SetKeyOutcome};

const TOO_MANY_KEYS: &str = "the workspace has two public keys already: first remove one with \
                    `keyward workspace remove-public-key`";
const NO_SUCH_KEY: &str = "the workspace has no such public key: run `keyward workspace list` \
                           to see its keys";
const LAST_KEY: &str = "this is the workspace's only public key: add another first, or replace it \
                    with `keyward workspace set-public-key`";
const CONCURRENT_CHANGE: &str = "the workspace's public keys were changed concurrently: check \
                     `keyward workspace list`, and run this again if it is still needed";

#[derive(clap::Args)]
pub struct Args {
    /// The workspace's id, from `keyward workspace list`
    #[arg(value_parser = Id::parse)]
    id: Id,
    /// The key in PEM or base64, a file that contains it, or - for stdin
    #[arg(allow_hyphen_values = true)]
    key_or_file: String,
}

impl Args {
    fn key(&self) -> Result<PublicKey> {
        let path = Path::new(&self.key_or_file);
        let is_file = path == "-" || path.exists();
        let bytes = if is_file { input::read(path, MIB)? } else { self.key_or_file.clone().into() };
        pem::parse_public_key(bytes).context("the workspace's public keys were not changed")
    }

    /// Like [`Self::key`], but rejects the sample key outside the sample workspace.
    fn key_to_trust(&self) -> Result<PublicKey> {
        let key = self.key()?;
        ensure!(
            key != sample::private_key().public_key()? || self.id.as_str() == sample::WORKSPACE,
            "this is the sample key, whose private key is published: generate your own with `keyward keygen`"
        );
        Ok(key)
    }
}

pub async fn set(args: &Args, out: &Output) -> Result<()> {
    let key = args.key_to_trust()?;
    let setting = operator_store().await?.set_public_key(&args.id, key).await?;
    ensure!(setting == SetKeyOutcome::Set, NO_SUCH_WORKSPACE);
    print_keys(&args.id, PublicKeys::only(key), out)
}

pub async fn add(args: &Args, out: &Output) -> Result<()> {
    let key = args.key_to_trust()?;
    let added = |keys: Option<PublicKeys>| match keys {
        None => Ok(PublicKeys::only(key)),
        Some(keys) => keys.with(key).context(TOO_MANY_KEYS),
    };
    update(&args.id, added, out).await
}

pub async fn remove(args: &Args, out: &Output) -> Result<()> {
    let key = args.key()?;
    let removed = |keys: Option<PublicKeys>| {
        keys.filter(|keys| keys.contains(key)).context(NO_SUCH_KEY)?.without(key).context(LAST_KEY)
    };
    update(&args.id, removed, out).await
}

/// Updates the keys with optimistic concurrency. A conflict is not retried, since the other
/// operator's change may have been meant to undo this one.
async fn update(
    id: &Id,
    modify: impl FnOnce(Option<PublicKeys>) -> Result<PublicKeys>,
    out: &Output,
) -> Result<()> {
    let store = operator_store().await?;
    let workspace =
        store.read(ReadSet::new(id).workspace()).await?.workspace()?.context(NO_SUCH_WORKSPACE)?;
    let keys = modify(workspace.public_keys())?;
    ensure!(
        store.replace_public_keys(&workspace, keys).await? == CommitOutcome::Committed,
        CONCURRENT_CHANGE
    );
    print_keys(id, keys, out)
}

fn print_keys(id: &Id, keys: PublicKeys, out: &Output) -> Result<()> {
    let first = String::from(keys.first);
    let line = match keys.second.map(String::from) {
        Some(second) => format!("Workspace {id} now has the public keys {first} and {second}"),
        None => format!("Workspace {id} now has the public key {first}"),
    };
    out.print(&json!({ "id": id, "public_key": first, "second_public_key": keys.second }), [line])
}
