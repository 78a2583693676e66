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

const FULL: &str = "the workspace has two public keys already: first take one away with \
                    `keyward workspace remove-public-key`";
const NOT_ON_FILE: &str = "the workspace has no such public key: `keyward workspace list` shows \
                           those that it has";
const LAST: &str = "this is the workspace's only public key: add another first, or replace it \
                    with `keyward workspace set-public-key`";
const RACED: &str = "someone else changed the workspace's public keys meanwhile: see \
                     `keyward workspace list`, and run this again if it is still needed";

#[derive(clap::Args)]
pub struct Args {
    /// The workspace's id, from `keyward workspace list`
    #[arg(value_parser = Id::parse)]
    id: Id,
    /// The key in PEM or base64, a file that holds it, or - for stdin
    #[arg(allow_hyphen_values = true)]
    key_or_file: String,
}

impl Args {
    fn key(&self) -> Result<PublicKey> {
        let path = Path::new(&self.key_or_file);
        let is_file = path == "-" || path.exists();
        let bytes = if is_file { input::read(path, MIB)? } else { self.key_or_file.clone().into() };
        pem::public_key(bytes).context("the workspace's public keys were not changed")
    }

    fn key_to_trust(&self) -> Result<PublicKey> {
        let key = self.key()?;
        ensure!(
            key != sample::private_key().public_key()? || self.id.as_str() == sample::WORKSPACE,
            "this is the sample's key, whose private half is published: make one with `keyward keygen`"
        );
        Ok(key)
    }
}

pub async fn set(args: &Args, out: &Output) -> Result<()> {
    let key = args.key_to_trust()?;
    let setting = operator_store().await?.set_public_key(&args.id, key).await?;
    ensure!(setting == SetKeyOutcome::Set, NO_SUCH_WORKSPACE);
    show(&args.id, PublicKeys::only(key), out)
}

pub async fn add(args: &Args, out: &Output) -> Result<()> {
    let key = args.key_to_trust()?;
    let added = |keys: Option<PublicKeys>| match keys {
        None => Ok(PublicKeys::only(key)),
        Some(keys) => keys.with(key).context(FULL),
    };
    change(&args.id, added, out).await
}

pub async fn remove(args: &Args, out: &Output) -> Result<()> {
    let key = args.key()?;
    let removed = |keys: Option<PublicKeys>| {
        keys.filter(|keys| keys.contains(key)).context(NOT_ON_FILE)?.without(key).context(LAST)
    };
    change(&args.id, removed, out).await
}

/// A lost race is not tried again, since the other operator's change may have been meant to undo
/// this one.
async fn change(
    id: &Id,
    rule: impl FnOnce(Option<PublicKeys>) -> Result<PublicKeys>,
    out: &Output,
) -> Result<()> {
    let store = operator_store().await?;
    let workspace =
        store.read(ReadSet::new(id).workspace()).await?.workspace()?.context(NO_SUCH_WORKSPACE)?;
    let keys = rule(workspace.public_keys())?;
    ensure!(store.replace_public_keys(&workspace, keys).await? == CommitOutcome::Committed, RACED);
    show(id, keys, out)
}

fn show(id: &Id, keys: PublicKeys, out: &Output) -> Result<()> {
    let first = String::from(keys.first);
    let line = match keys.second.map(String::from) {
        Some(second) => format!("Workspace {id} now has the public keys {first} and {second}"),
        None => format!("Workspace {id} now has the public key {first}"),
    };
    out.show(&json!({ "id": id, "public_key": first, "second_public_key": keys.second }), [line])
}
