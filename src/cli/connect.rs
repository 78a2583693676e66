//! What the environment points a command at: the API, or the table itself.

use anyhow::{Context, Result};

use super::input;
use crate::client::{Address, Client};
use crate::domain::id::Id;
use crate::domain::workspace::CredentialToken;
use crate::store::{Store, Table};

pub const NO_SUCH_WORKSPACE: &str = "no such workspace: `keyward workspace list` shows their ids";

pub fn client() -> Result<Client> {
    let address = Address::parse(&input::variable("KEYWARD_URL", "the API's address")?)?;
    Client::new(address, &credential()?)
}

/// The workspace that the client's credential names.
pub fn workspace() -> Result<Id> {
    let token = CredentialToken::parse(credential()?.trim().into());
    Ok(token.context("KEYWARD_API_KEY should hold only a kw_... token")?.workspace)
}

fn credential() -> Result<String> {
    input::variable("KEYWARD_API_KEY", "a workspace credential")
}

/// The table that the operator's commands work on.
pub async fn operator_store() -> Result<Store> {
    input::variable("KEYWARD_TABLE", "the DynamoDB table's name")?;
    Ok(Table::for_operator().await?.into())
}
