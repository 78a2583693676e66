//! Builds the API client or the DynamoDB store from environment variables.

use anyhow::{Context, Result};

use super::input;
use crate::client::{Address, Client};
use crate::domain::id::Id;
use crate::domain::workspace::CredentialToken;
use crate::store::{Store, Table};

pub const NO_SUCH_WORKSPACE: &str =
    "no such workspace: run `keyward workspace list` to see the ids";

pub fn client() -> Result<Client> {
    let address = Address::parse(&input::required_env("KEYWARD_URL", "the API's base URL")?)?;
    Client::new(address, &credential()?)
}

/// Returns the id of the workspace that `KEYWARD_API_KEY` belongs to.
pub fn workspace() -> Result<Id> {
    let token = CredentialToken::parse(credential()?.trim().into());
    Ok(token.context("KEYWARD_API_KEY must contain only a kw_... token")?.workspace)
}

fn credential() -> Result<String> {
    input::required_env("KEYWARD_API_KEY", "a workspace credential")
}

/// Opens `KEYWARD_TABLE` for the operator commands, which bypass the API.
pub async fn operator_store() -> Result<Store> {
    input::required_env("KEYWARD_TABLE", "the DynamoDB table's name")?;
    Ok(Table::for_operator().await?.into())
}
