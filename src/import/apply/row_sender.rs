//! Sends one row: registers or adopts its key, or reconciles it if the key already exists.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashSet;

use super::budgets::BudgetSender;
use super::group_models::GroupModels;
use super::group_resolver::GroupResolver;
use super::group_setup::ResolvedGroup;
use super::reconcile::{RowOutcome, decide, describe, differences};
use crate::client::{Client, ClientError, PrivateKey, Retry};
use crate::domain::id::GroupId;
use crate::domain::key::Restrictions;
use crate::domain::money::CreditTarget;
use crate::domain::prefix::Prefix;
use crate::import::plan::ImportOptions;
use crate::import::rows::policy::Enforced;
use crate::import::rows::row::{Row, RowAction, RowSecret};
use crate::wire::error::Code;
use crate::wire::key::FoundKey;
use crate::wire::key_request::{Adoption, NewKey, Registration};

/// The server to import into, and how to call it.
pub struct Destination {
    pub client: Client,
    pub signer: PrivateKey,
    pub concurrency: usize,
}

pub struct RowSender<'a> {
    pub server: &'a Destination,
    pub options: &'a ImportOptions,
    pub retry: &'a Retry,
    pub groups: GroupResolver<'a>,
    pub models: GroupModels,
    /// The prefixes of the keys that rows have matched. Tracked only when listing missing keys.
    pub matched: RefCell<HashSet<Prefix>>,
}

pub struct RowResult {
    pub outcome: RowOutcome,
    /// The restrictions in Keyward after this row.
    pub enforced: Enforced,
    pub notes: Vec<Cow<'static, str>>,
    /// The stored prefix, if the key already existed. It differs from the row's if the key was
    /// adopted.
    pub prefix: Option<Prefix>,
}

impl RowResult {
    fn new(outcome: RowOutcome, enforced: Restrictions) -> Self {
        Self { outcome, enforced: enforced.into(), notes: Vec::new(), prefix: None }
    }

    /// Adds what happened to the key's budgets or its group.
    fn add_changes(&mut self, is_changed: bool, notes: Vec<String>) {
        self.notes.extend(notes.into_iter().map(Cow::from));
        if is_changed && matches!(self.outcome, RowOutcome::AlreadyPresent) {
            self.outcome = RowOutcome::Updated;
        }
    }
}

fn failed(message: &str) -> Result<RowResult, ClientError> {
    Ok(RowResult::new(RowOutcome::Failed(message.to_owned()), Restrictions::default()))
}

impl RowSender<'_> {
    pub async fn send(&self, row: &Row) -> Result<RowResult, ClientError> {
        if row.action == RowAction::Skip {
            let skipped = RowResult::new(RowOutcome::Skipped, Restrictions::default());
            return Ok(self.reconcile(row, None).await?.unwrap_or(skipped));
        }
        let Some(group_ref) = &row.group_ref else {
            return failed("the row names no group, and --group is not given");
        };
        let Some(group) = self.groups.resolve(group_ref).await? else {
            return failed(
                "no group has this external_entity_id: use --create-groups to create it",
            );
        };
        if group.lacks_exhausted_budget {
            return failed(
                "this key's group has spent a budget in the file that it lacks in Keyward: --sync sets it",
            );
        }
        let note = self.missing_models_note(row, &group.id).await?.map(Cow::from);
        let mut sent = self.import_into(row, &group).await?;
        sent.add_changes(group.is_changed.take(), group.notes.take());
        sent.enforced.group_budgets = group.budgets.clone();
        sent.enforced.has_group_models = self.options.group_settings_of(row).models.is_some()
            && group.unenforced_models.is_none();
        sent.notes.extend(
            note.filter(|_| !matches!(sent.outcome, RowOutcome::Failed(_) | RowOutcome::Skipped)),
        );
        Ok(sent)
    }

    async fn missing_models_note(
        &self,
        row: &Row,
        group: &GroupId,
    ) -> Result<Option<String>, ClientError> {
        let allowed = self.options.limits_of(row).and_then(|own| own.allowed_models.as_ref());
        let allowed = allowed.or(self.options.group_settings_of(row).models);
        let Some(allowed) = allowed else { return Ok(None) };
        let missing =
            self.models.missing_from_group(&self.server.client, self.retry, group, allowed).await?;
        Ok((!missing.is_empty()).then(|| {
            format!("the key cannot call {}, which its group does not have", missing.join(", "))
        }))
    }

    async fn import_into(
        &self,
        row: &Row,
        group: &ResolvedGroup,
    ) -> Result<RowResult, ClientError> {
        // The server cannot detect that a registered key is now being adopted, or the reverse, and
        // would store it twice. So look the key up first.
        let may_exist_in_other_form =
            row.secret.key().is_some() && (self.options.adopt || self.options.list_missing);
        if may_exist_in_other_form && let Some(sent) = self.reconcile(row, Some(&group.id)).await? {
            return Ok(sent);
        }
        let fallback =
            (row.action == RowAction::Register && self.options.adopt).then_some(RowAction::Adopt);
        for action in std::iter::once(row.action).chain(fallback) {
            match self.create_key(row, action, group).await {
                Err(failure) if failure.code() == Some(Code::PrefixTaken) => {}
                created => return created,
            }
            if let Some(sent) = self.reconcile(row, Some(&group.id)).await? {
                return Ok(sent);
            }
        }
        failed("a different key already has this prefix: use --adopt")
    }

    fn budgets(&self) -> BudgetSender<'_> {
        BudgetSender { client: &self.server.client, retry: self.retry, sync: self.options.sync }
    }

    async fn create_key(
        &self,
        row: &Row,
        action: RowAction,
        group: &ResolvedGroup,
    ) -> Result<RowResult, ClientError> {
        let Destination { client, signer, .. } = self.server;
        let mut enforced = self.options.restrictions_of(row);
        // The group allows more than the owner's list, so the key has to carry that list.
        if let Some(list) = &group.unenforced_models {
            let both = Vec::from_iter(list.iter().filter(|slug| enforced.allows(slug)).cloned());
            if both.is_empty() {
                return failed("allowed_models and group_models have no model in common");
            }
            enforced.allowed_models = Some(both);
        }
        let details = NewKey {
            name: row.name.clone(),
            expires_at: row.expires_at,
            enabled: row.paused().map(|_| false),
            restrictions: enforced.clone(),
        };
        let adopt = async |digest, details| {
            let adoption = Adoption::new(digest, details);
            let prefix = self.retry.run(|| client.adopt(signer, &group.id, &adoption)).await?;
            Ok::<_, ClientError>((RowAction::Adopt, Some(prefix)))
        };
        let (action, prefix) = match &row.secret {
            RowSecret::Digest(digest) => adopt(digest.clone(), details).await?,
            RowSecret::Key(_)
                if action == RowAction::Adopt
                    && let Some(digest) = row.secret.digest() =>
            {
                adopt(digest, details).await?
            }
            RowSecret::Key(key) => {
                let registration = Registration { key: key.clone(), details };
                self.retry.run(|| client.register(signer, &group.id, &registration)).await?;
                (RowAction::Register, Prefix::of(key))
            }
        };
        self.mark_matched(prefix.clone());
        if let Some(target) = prefix.map(CreditTarget::Key) {
            self.budgets().record_initial_spend(&target, self.options.budgets_of(row)).await?;
        }
        Ok(RowResult::new(RowOutcome::Created(action), enforced))
    }

    fn mark_matched(&self, prefixes: impl IntoIterator<Item = Prefix>) {
        if self.options.list_missing {
            self.matched.borrow_mut().extend(prefixes);
        }
    }

    /// Finds the record that determines the key's verdict. This matches the full key, never just
    /// its prefix.
    async fn find(&self, row: &Row) -> Result<Option<FoundKey>, ClientError> {
        let client = &self.server.client;
        let prefix = match &row.secret {
            RowSecret::Digest(_) => row.secret.adopted_prefix(),
            RowSecret::Key(key) => {
                self.retry.run(|| client.identify(key)).await?.holder.map(|holder| {
                    self.mark_matched(holder.other_prefixes);
                    holder.prefix
                })
            }
        };
        let Some(prefix) = prefix else { return Ok(None) };
        match self.retry.run(|| client.find_key(&prefix)).await {
            Err(failure) if failure.code() == Some(Code::KeyNotFound) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Returns `None` if the key does not exist in Keyward.
    async fn reconcile(
        &self,
        row: &Row,
        group: Option<&GroupId>,
    ) -> Result<Option<RowResult>, ClientError> {
        let Some(existing) = self.find(row).await? else { return Ok(None) };
        let decision = decide(row, group, &existing, self.options);
        if let Some(change) = &decision.change {
            self.retry.run(|| self.server.client.update_key(&existing.key.prefix, change)).await?;
        }
        let changes = decision.change.iter().flat_map(describe);
        let notes = changes.chain(differences(row, &existing)).map(Cow::from).collect();
        let prefix = existing.key.prefix;
        self.mark_matched([prefix.clone()]);
        let mut sent = RowResult {
            notes,
            prefix: Some(prefix.clone()),
            ..RowResult::new(decision.outcome, decision.enforced)
        };
        if !matches!(sent.outcome, RowOutcome::Failed(_) | RowOutcome::Skipped) {
            let (target, wanted) = (CreditTarget::Key(prefix), self.options.budgets_of(row));
            let own = &existing.key.restrictions.budgets;
            let reconciled = self.budgets().reconcile(&target, wanted, own).await?;
            sent.add_changes(reconciled.is_changed, reconciled.notes);
            sent.enforced.key.budgets = reconciled.budgets;
            if reconciled.lacks_exhausted && existing.key.enabled {
                let message = "this key has spent a budget in the file that it lacks in Keyward: --sync sets it";
                sent.outcome = RowOutcome::Failed(message.to_owned());
            }
        }
        Ok(Some(sent))
    }
}
