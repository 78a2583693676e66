//! What the environment points a command at: the API, or the table itself.

use anyhow::Result;

use super::input;
use crate::client::{Address, Client};
use crate::store::{Store, Table};

pub fn client() -> Result<Client> {
    let address = Address::parse(&input::variable("KEYWARD_URL", "the API's address")?)?;
    Client::new(address, &input::variable("KEYWARD_API_KEY", "a workspace credential")?)
}

/// The table that the operator's commands work on.
pub async fn operator_store() -> Result<Store> {
    input::variable("KEYWARD_TABLE", "the DynamoDB table's name")?;
    Ok(Table::for_operator().await?.into())
}
