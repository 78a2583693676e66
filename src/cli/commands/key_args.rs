//! How `keyward key` is told which key, and what to change about it.

use anyhow::{Context, Result, ensure};

use crate::cli::input;
use crate::cli::which_group::{self, Customer};
use crate::client::{Client, Failure};
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::record::KeyState;
use crate::wire::error::Code;
use crate::wire::key::FoundKey;
use crate::wire::key_request::KeyChange;

const NO_SUCH_KEY: &str = "this workspace has no such key. Stdin should hold the whole key and \
                           nothing else: a prefix goes in the arguments";

#[derive(clap::Args)]
pub struct Which {
    /// The prefix that `key list` shows, which for an adopted key is not its start. Without it, the whole key is read from stdin
    #[arg(allow_hyphen_values = true, value_parser = prefix)]
    prefix: Option<String>,
}

fn prefix(text: &str) -> Result<String, &'static str> {
    if text == "-" || Prefix::parse(text).is_some() {
        Ok(text.to_owned())
    } else {
        Err("a prefix is exactly the first 16 characters of a key. Give a whole key on stdin")
    }
}

impl Which {
    /// A whole key may have several records, of which the first decides its verdict. It is
    /// verified, since its start alone could be another key's.
    pub async fn records(self, client: &Client) -> Result<Vec<FoundKey>> {
        let prefixes = match self.prefix.as_deref().and_then(Prefix::parse) {
            Some(prefix) => vec![prefix],
            None => {
                let holder = client
                    .identify(&input::key_from_stdin()?)
                    .await?
                    .holder
                    .context(NO_SUCH_KEY)?;
                [vec![holder.prefix], holder.other_prefixes].concat()
            }
        };
        let mut records = Vec::new();
        for prefix in &prefixes {
            records.push(client.find_key(prefix).await?);
        }
        Ok(records)
    }

    pub async fn unrevoked(self, client: &Client) -> Result<Vec<Prefix>> {
        let mut records = self.records(client).await?;
        records.retain(|record| record.state != KeyState::Revoked);
        let gone = Failure::of_our_own(
            Code::KeyNotFound,
            "This key is already revoked, or its group deleted",
        );
        ensure!(!records.is_empty(), gone);
        Ok(records.into_iter().map(|record| record.key.prefix).collect())
    }
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct Change {
    /// A name to show in lists. An empty one clears it
    #[arg(long)]
    name: Option<String>,
    /// An RFC 3339 time, such as 2040-01-31T00:00:00Z, or `never`
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Refuse the key until it is resumed
    #[arg(long, conflicts_with = "resume")]
    pause: bool,
    /// End a pause
    #[arg(long)]
    resume: bool,
    /// Move the key to this group
    #[arg(long, value_name = "ID", value_parser = GroupId::parse)]
    group: Option<GroupId>,
    /// Move the key to the group with this external id
    #[arg(long, visible_alias = "customer", value_name = "EXTERNAL_ID")]
    #[arg(value_parser = Customer::parse, conflicts_with = "group")]
    to_customer: Option<Customer>,
}

impl Change {
    pub async fn into_request(self, client: &Client) -> Result<KeyChange<String>> {
        let group = which_group::either(client, self.group, self.to_customer).await?;
        Ok(KeyChange {
            allowed_models: None,
            rate_limits: None,
            usage_limits: None,
            name: self.name.map(|name| (!name.is_empty()).then_some(name)),
            expires_at: self.expires_at.map(|time| (time != "never").then_some(time)),
            enabled: (self.pause || self.resume).then_some(self.resume),
            group_id: group.map(|id| id.to_string()),
        })
    }
}
