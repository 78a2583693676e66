//! How `keyward key` is told which key, and what to give a new one or change about an old one.

use anyhow::{Context, Result, ensure};

use crate::cli::which_group::{self, Customer};
use crate::cli::{input, limit_flag};
use crate::client::{Client, Failure, Feature};
use crate::domain::id::GroupId;
use crate::domain::key::{KeyState, Restrictions};
use crate::domain::limits::Limit;
use crate::domain::prefix::Prefix;
use crate::wire::error::Code;
use crate::wire::key::FoundKey;
use crate::wire::key_request::{KeyChange, NewKey};

const NO_SUCH_KEY: &str = "this workspace has no such key. Stdin should hold the whole key and \
                           nothing else: a prefix goes in the arguments";

const RESTRICTIONS: (Feature, &str) = (Feature::KeyRestrictions, "a key's --model and --limit");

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

/// What a key may be given when it is minted or registered.
#[derive(clap::Args)]
pub struct Details {
    /// A name to show in lists
    #[arg(long)]
    name: Option<String>,
    /// An RFC 3339 time, such as 2040-01-31T00:00:00Z
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Of its group's models, allow only this one. May be repeated
    #[arg(long, value_name = "SLUG")]
    model: Vec<String>,
    /// A limit of the key's own, over all its models and on top of its group's. May be repeated
    #[arg(long, value_name = "TYPE/UNIT=N", value_parser = limit_flag::parse)]
    limit: Vec<Limit>,
}

impl Details {
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub async fn into_request(self, client: &Client) -> Result<NewKey<String>> {
        let (rate_limits, usage_limits) = limit_flag::split(&self.limit);
        let allowed_models = (!self.model.is_empty()).then_some(self.model);
        let restrictions = Restrictions { allowed_models, rate_limits, usage_limits };
        client.require((!restrictions.is_empty()).then_some(RESTRICTIONS)).await?;
        Ok(NewKey { name: self.name, expires_at: self.expires_at, enabled: None, restrictions })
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
    #[arg(long, value_name = "ID", value_parser = which_group::id_beside("--customer"))]
    group: Option<GroupId>,
    /// Move the key to the group with this external id
    #[arg(long, visible_alias = "customer", value_name = "EXTERNAL_ID")]
    #[arg(value_parser = Customer::parse, conflicts_with = "group")]
    to_customer: Option<Customer>,
    /// Of its group's models, allow only this one. May be repeated, and replaces the key's list
    #[arg(long, value_name = "SLUG")]
    model: Vec<String>,
    /// Allow all of its group's models again
    #[arg(long, conflicts_with = "model")]
    all_models: bool,
    /// A limit of the key's own. May be repeated, and replaces all its own limits
    #[arg(long, value_name = "TYPE/UNIT=N", value_parser = limit_flag::parse)]
    limit: Vec<Limit>,
    /// Take its own limits away. Its group's still hold
    #[arg(long, conflicts_with = "limit")]
    no_limits: bool,
}

impl Change {
    pub async fn into_request(self, client: &Client) -> Result<KeyChange<String>> {
        let restricts = !self.model.is_empty() || !self.limit.is_empty();
        client.require(restricts.then_some(RESTRICTIONS)).await?;
        let group = which_group::either(client, self.group, self.to_customer).await?;
        let models = (!self.model.is_empty()).then_some(self.model);
        let changes_limits = self.no_limits || !self.limit.is_empty();
        let (rate_limits, usage_limits) =
            changes_limits.then(|| limit_flag::split(&self.limit)).unzip();
        Ok(KeyChange {
            allowed_models: (self.all_models || models.is_some()).then_some(models),
            rate_limits,
            usage_limits,
            name: self.name.map(|name| (!name.is_empty()).then_some(name)),
            expires_at: self.expires_at.map(|time| (time != "never").then_some(time)),
            enabled: (self.pause || self.resume).then_some(self.resume),
            group_id: group.map(|id| id.to_string()),
        })
    }
}
