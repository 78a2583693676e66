//! Arguments of `keyward key` and `keyward register`: selecting a key, and setting its fields.

use anyhow::{Context, Result, bail, ensure};

use crate::cli::group_selector::{self, ExternalId};
use crate::cli::{input, limits, money};
use crate::client::{Client, ClientError, Feature};
use crate::domain::id::GroupId;
use crate::domain::key::{KeyState, Restrictions};
use crate::domain::limits::Limit;
use crate::domain::money::Budget;
use crate::domain::prefix::Prefix;
use crate::wire::error::Code;
use crate::wire::key::FoundKey;
use crate::wire::key_request::{KeyChange, NewKey};
use crate::wire::status::KeyStatus;

const NO_SUCH_KEY: &str = "this workspace has no such key. Stdin must contain the full key and \
                           nothing else: pass a prefix as an argument instead";

const FINDING_A_PREFIX: &str = "An imported key's prefix may not be its first characters: pass the \
                                full key on stdin, or find the prefix by the key's name in \
                                `keyward key list --customer EXTERNAL_ID`";

fn explain_unknown_prefix(error: ClientError) -> ClientError {
    if error.code() != Some(Code::KeyNotFound) {
        return error;
    }
    ClientError::local(Code::KeyNotFound, &format!("No such key. {FINDING_A_PREFIX}"))
}

fn features(restricts: bool, budgets: &[Budget]) -> impl Iterator<Item = (Feature, &'static str)> {
    let restrictions =
        restricts.then_some((Feature::KeyRestrictions, "a key's --model and --limit"));
    restrictions.into_iter().chain((!budgets.is_empty()).then_some(money::BUDGET_FEATURE))
}

/// Selects a key by its prefix, or by the full key on stdin.
#[derive(clap::Args)]
pub struct KeySelector {
    /// The key's prefix, as shown by `key list` (an adopted key's prefix is not its first
    /// characters). If omitted, the full key is read from stdin
    #[arg(allow_hyphen_values = true, value_parser = parse_prefix)]
    prefix: Option<String>,
}

fn parse_prefix(text: &str) -> Result<String, String> {
    if text == "-" || Prefix::parse(text).is_some() {
        Ok(text.to_owned())
    } else {
        Err(format!("expected a 16-character prefix. {FINDING_A_PREFIX}"))
    }
}

impl KeySelector {
    /// Fetches the selected key's records. A full key can match several, of which the first
    /// determines its verdict.
    ///
    /// A full key is resolved by verifying it, since its prefix alone could belong to another key.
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
            records.push(client.find_key(prefix).await.map_err(explain_unknown_prefix)?);
        }
        Ok(records)
    }

    pub async fn status(self, client: &Client) -> Result<KeyStatus> {
        if let Some(prefix) = self.prefix.as_deref().and_then(Prefix::parse) {
            return Ok(client
                .key_status_by_prefix(&prefix)
                .await
                .map_err(explain_unknown_prefix)?);
        }
        match client.key_status(input::key_from_stdin()?).await {
            Err(error) if error.code() == Some(Code::KeyNotFound) => bail!(NO_SUCH_KEY),
            status => Ok(status?),
        }
    }

    /// Returns the prefixes of the records that are not revoked. Fails if there are none.
    pub async fn unrevoked_prefixes(self, client: &Client) -> Result<Vec<Prefix>> {
        let mut records = self.records(client).await?;
        records.retain(|record| record.state != KeyState::Revoked);
        let already_revoked = ClientError::local(
            Code::KeyNotFound,
            "This key is already revoked, or its group was deleted",
        );
        ensure!(!records.is_empty(), already_revoked);
        Ok(records.into_iter().map(|record| record.key.prefix).collect())
    }
}

/// The optional fields of a key that is being minted or registered.
#[derive(clap::Args)]
pub struct NewKeyArgs {
    /// Display name
    #[arg(long)]
    name: Option<String>,
    /// Expiry time in RFC 3339, such as 2040-01-31T00:00:00Z
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Restrict the key to this model of its group. Repeatable
    #[arg(long, value_name = "SLUG")]
    model: Vec<String>,
    /// A per-key limit across all its models, in addition to its group's limits. Repeatable
    #[arg(long, value_name = "TYPE/UNIT=N", value_parser = limits::parse)]
    limit: Vec<Limit>,
    /// A per-key cap on spend across all models: day, month or total. Repeatable
    #[arg(long, value_name = "UNIT=AMOUNT", value_parser = money::parse_budget)]
    budget: Vec<Budget>,
}

impl NewKeyArgs {
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub async fn into_request(self, client: &Client) -> Result<NewKey<String>> {
        let (rate_limits, usage_limits) = limits::split(&self.limit);
        let allowed_models = (!self.model.is_empty()).then_some(self.model);
        let restrictions =
            Restrictions { allowed_models, rate_limits, usage_limits, budgets: self.budget };
        client
            .require_features(features(restrictions.has_models_or_limits(), &restrictions.budgets))
            .await?;
        Ok(NewKey { name: self.name, expires_at: self.expires_at, enabled: None, restrictions })
    }
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct UpdateArgs {
    /// Display name. An empty value clears it
    #[arg(long)]
    name: Option<String>,
    /// Expiry time in RFC 3339, such as 2040-01-31T00:00:00Z, or `never`
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Reject the key until it is resumed
    #[arg(long, conflicts_with = "resume")]
    pause: bool,
    /// Resume a paused key
    #[arg(long)]
    resume: bool,
    /// Move the key to this group
    #[arg(long, value_name = "ID", value_parser = group_selector::group_id_parser("--customer"))]
    group: Option<GroupId>,
    /// Move the key to the group with this external id
    #[arg(long, visible_alias = "customer", value_name = "EXTERNAL_ID")]
    #[arg(value_parser = ExternalId::parse, conflicts_with = "group")]
    to_customer: Option<ExternalId>,
    /// Restrict the key to this model of its group. Repeatable. Replaces the key's current list
    #[arg(long, value_name = "SLUG")]
    model: Vec<String>,
    /// Allow all of its group's models again
    #[arg(long, conflicts_with = "model")]
    all_models: bool,
    /// A per-key limit. Repeatable. Replaces all of the key's own limits
    #[arg(long, value_name = "TYPE/UNIT=N", value_parser = limits::parse)]
    limit: Vec<Limit>,
    /// Remove the key's own limits. Its group's limits still apply
    #[arg(long, conflicts_with = "limit")]
    no_limits: bool,
    /// A per-key cap on spend across all models: day, month or total. Repeatable. Replaces all
    /// of the key's own budgets
    #[arg(long, value_name = "UNIT=AMOUNT", value_parser = money::parse_budget)]
    budget: Vec<Budget>,
    /// Remove the key's own budgets. Its group's budgets still apply
    #[arg(long, conflicts_with = "budget")]
    no_budgets: bool,
}

impl UpdateArgs {
    pub async fn into_request(self, client: &Client) -> Result<KeyChange<String>> {
        let restricts = !self.model.is_empty() || !self.limit.is_empty();
        client.require_features(features(restricts, &self.budget)).await?;
        let group = group_selector::resolve(client, self.group, self.to_customer).await?;
        let models = (!self.model.is_empty()).then_some(self.model);
        let changes_limits = self.no_limits || !self.limit.is_empty();
        let (rate_limits, usage_limits) =
            changes_limits.then(|| limits::split(&self.limit)).unzip();
        Ok(KeyChange {
            allowed_models: (self.all_models || models.is_some()).then_some(models),
            rate_limits,
            usage_limits,
            budgets: (self.no_budgets || !self.budget.is_empty()).then_some(self.budget),
            name: self.name.map(|name| (!name.is_empty()).then_some(name)),
            expires_at: self.expires_at.map(|time| (time != "never").then_some(time)),
            enabled: (self.pause || self.resume).then_some(self.resume),
            group_id: group.map(|id| id.to_string()),
        })
    }
}
