//! How a command is told which group: by its id, or by the customer's external id.

use anyhow::{Context, Result};

use crate::client::{Client, Failure};
use crate::domain::group::MAX_TEXT_LENGTH;
use crate::domain::id::GroupId;
use crate::wire::error::Code;

const NO_SUCH_CUSTOMER: &str = "No live group has this external id. `keyward group list` shows \
                                those that there are. A deleted group can be named only by its id";

/// An external id, as `--customer` takes it.
#[derive(Clone)]
pub struct Customer(String);

impl Customer {
    pub fn parse(text: &str) -> Result<Self, String> {
        if (1..=MAX_TEXT_LENGTH).contains(&text.chars().count()) {
            Ok(Self(text.to_owned()))
        } else {
            Err(format!("an external id has 1 to {MAX_TEXT_LENGTH} characters"))
        }
    }

    /// The live group that has this external id.
    pub async fn group(&self, client: &Client) -> Result<GroupId> {
        let found = client.find_group(&self.0).await?;
        Ok(found.ok_or_else(|| Failure::of_our_own(Code::GroupNotFound, NO_SUCH_CUSTOMER))?)
    }
}

/// Reads a group's id, for an option beside which `flag` takes an external id.
pub fn id_beside(flag: &'static str) -> impl Fn(&str) -> Result<GroupId, String> + Clone {
    move |text| {
        GroupId::parse(text).map_err(|error| format!("{error}. An external id goes in {flag}"))
    }
}

/// The group that either of two conflicting options names, if one was given.
pub async fn either(
    client: &Client,
    id: Option<GroupId>,
    customer: Option<Customer>,
) -> Result<Option<GroupId>> {
    match customer {
        Some(customer) => customer.group(client).await.map(Some),
        None => Ok(id),
    }
}

/// `--group ID` or `--customer EXTERNAL_ID`.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct GroupFlag {
    /// The group's id, from `keyward group list`
    #[arg(long, value_name = "ID", value_parser = id_beside("--customer"))]
    group: Option<GroupId>,
    /// The group's external id, in place of --group
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = Customer::parse)]
    customer: Option<Customer>,
}

impl GroupFlag {
    pub async fn resolve(self, client: &Client) -> Result<GroupId> {
        either(client, self.group, self.customer).await?.context("give --group or --customer")
    }
}

/// `ID` or `--customer EXTERNAL_ID`.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct GroupArgument {
    /// The group's id, from `keyward group list`
    #[arg(value_parser = id_beside("--customer"))]
    id: Option<GroupId>,
    /// The group's external id, in place of its id
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = Customer::parse)]
    customer: Option<Customer>,
}

impl GroupArgument {
    pub async fn resolve(self, client: &Client) -> Result<GroupId> {
        either(client, self.id, self.customer).await?.context("give a group's id or --customer")
    }
}
