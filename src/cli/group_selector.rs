//! Arguments that select a group, by its id or by the customer's external id.

use anyhow::{Context, Result};

use crate::client::{Client, ClientError};
use crate::domain::id::GroupId;
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::wire::error::Code;

const NO_SUCH_CUSTOMER: &str = "No live group has this external id. Run `keyward group list` to \
                                see the groups. A deleted group can be selected only by its id";

/// A customer's external id, as passed to `--customer`.
#[derive(Clone)]
pub struct ExternalId(String);

impl ExternalId {
    pub fn parse(text: &str) -> Result<Self, String> {
        if (1..=MAX_TEXT_LENGTH).contains(&text.chars().count()) {
            Ok(Self(text.to_owned()))
        } else {
            Err(format!("an external id must have 1 to {MAX_TEXT_LENGTH} characters"))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Looks up the live group that has this external id.
    pub async fn resolve(&self, client: &Client) -> Result<GroupId> {
        let group = client.find_group(&self.0).await?;
        Ok(group.ok_or_else(|| ClientError::local(Code::GroupNotFound, NO_SUCH_CUSTOMER))?)
    }
}

/// Returns a parser for a group id, whose error suggests `flag` for external ids.
pub fn group_id_parser(flag: &'static str) -> impl Fn(&str) -> Result<GroupId, String> + Clone {
    move |text| {
        GroupId::parse(text).map_err(|error| format!("{error}. For an external id, use {flag}"))
    }
}

/// Resolves two mutually exclusive options to a group id, or `None` if neither was given.
pub async fn resolve(
    client: &Client,
    id: Option<GroupId>,
    customer: Option<ExternalId>,
) -> Result<Option<GroupId>> {
    match customer {
        Some(customer) => customer.resolve(client).await.map(Some),
        None => Ok(id),
    }
}

/// `--group ID` or `--customer EXTERNAL_ID`.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct GroupOption {
    /// The group's id, from `keyward group list`
    #[arg(long, value_name = "ID", value_parser = group_id_parser("--customer"))]
    group: Option<GroupId>,
    /// The group's external id, instead of --group
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse)]
    customer: Option<ExternalId>,
}

impl GroupOption {
    pub async fn resolve(self, client: &Client) -> Result<GroupId> {
        resolve(client, self.group, self.customer).await?.context("pass --group or --customer")
    }
}

/// `ID` or `--customer EXTERNAL_ID`.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct GroupPositional {
    /// The group's id, from `keyward group list`
    #[arg(value_parser = group_id_parser("--customer"))]
    id: Option<GroupId>,
    /// The group's external id, instead of its id
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse)]
    customer: Option<ExternalId>,
}

impl GroupPositional {
    pub async fn resolve(self, client: &Client) -> Result<GroupId> {
        resolve(client, self.id, self.customer).await?.context("pass a group id or --customer")
    }
}
