//! Sends one row: registers or adopts its key, or else compares it with the key that is already there.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashSet;

use super::groups::Groups;
use super::models::GroupModels;
use super::reconcile::{Outcome, decide, describe, differences};
use crate::client::{Client, Failure, PrivateKey, Retry};
use crate::domain::id::GroupId;
use crate::domain::key::Restrictions;
use crate::domain::prefix::Prefix;
use crate::import::plan::Options;
use crate::import::read::row::{Action, Row, Secret};
use crate::wire::error::Code;
use crate::wire::key::FoundKey;
use crate::wire::key_request::{Adoption, NewKey, Registration};

pub struct Server {
    pub client: Client,
    pub signer: PrivateKey,
    pub concurrency: usize,
}

pub struct Sender<'a> {
    pub server: &'a Server,
    pub options: &'a Options,
    pub retry: &'a Retry,
    pub groups: Groups<'a>,
    pub models: GroupModels,
    /// The records that rows have been matched to, if missing keys are to be listed.
    pub matched: RefCell<HashSet<Prefix>>,
}

pub struct Sent {
    pub outcome: Outcome,
    /// What the key is now held to.
    pub held: Restrictions,
    pub notes: Vec<Cow<'static, str>>,
    /// That of the key's record, if it was here. It is not the row's own if the key had to be adopted.
    pub prefix: Option<Prefix>,
}

impl Sent {
    fn new(outcome: Outcome, held: Restrictions) -> Self {
        Self { outcome, held, notes: Vec::new(), prefix: None }
    }
}

fn failed(message: &str) -> Result<Sent, Failure> {
    Ok(Sent::new(Outcome::Failed(message.to_owned()), Restrictions::default()))
}

impl Sender<'_> {
    pub async fn send(&self, row: &Row) -> Result<Sent, Failure> {
        if row.action == Action::Skip {
            let skipped = Sent::new(Outcome::Skipped, Restrictions::default());
            return Ok(self.reconcile(row, None).await?.unwrap_or(skipped));
        }
        let Some(target) = &row.target else {
            return failed("the row names no group, and --group is not given");
        };
        let Some(group) = self.groups.of(target).await? else {
            return failed("no group has this external_entity_id: --create-groups makes it");
        };
        let note = self.note_on_models(row, &group).await?.map(Cow::from);
        let mut sent = self.place(row, &group).await?;
        sent.notes.extend(
            note.filter(|_| !matches!(sent.outcome, Outcome::Failed(_) | Outcome::Skipped)),
        );
        Ok(sent)
    }

    async fn note_on_models(&self, row: &Row, group: &GroupId) -> Result<Option<String>, Failure> {
        let allowed = self.options.limits_of(row).and_then(|own| own.allowed_models.as_ref());
        let Some(allowed) = allowed else { return Ok(None) };
        let lacking = self.models.lacking(&self.server.client, self.retry, group, allowed).await?;
        Ok((!lacking.is_empty()).then(|| {
            format!("its group lacks {}, which the key therefore cannot call", lacking.join(", "))
        }))
    }

    async fn place(&self, row: &Row, group: &GroupId) -> Result<Sent, Failure> {
        // The server cannot tell that a key which was registered is now being adopted, or the
        // reverse, and would keep a second record of it. So look for the key first.
        let may_have_twin =
            row.secret.key().is_some() && (self.options.adopts || self.options.lists_missing);
        if may_have_twin && let Some(sent) = self.reconcile(row, Some(group)).await? {
            return Ok(sent);
        }
        let fallback =
            (row.action == Action::Register && self.options.adopts).then_some(Action::Adopt);
        for action in std::iter::once(row.action).chain(fallback) {
            match self.claim(row, action, group).await {
                Err(failure) if failure.code() == Some(Code::PrefixTaken) => {}
                claimed => return claimed,
            }
            if let Some(sent) = self.reconcile(row, Some(group)).await? {
                return Ok(sent);
            }
        }
        failed("a different key already has this prefix: use --adopt")
    }

    async fn claim(&self, row: &Row, action: Action, group: &GroupId) -> Result<Sent, Failure> {
        let Server { client, signer, .. } = self.server;
        let held = self.options.limits_of(row).cloned().unwrap_or_default();
        let details = NewKey {
            name: row.name.clone(),
            expires_at: row.expires_at,
            enabled: row.paused().map(|_| false),
            restrictions: held.clone(),
        };
        let digest = match &row.secret {
            Secret::Digest(digest) => digest.clone(),
            Secret::Key(_)
                if action == Action::Adopt
                    && let Some(digest) = row.secret.digest() =>
            {
                digest
            }
            Secret::Key(key) => {
                let registration = Registration { key: key.clone(), details };
                self.retry.run(|| client.register(signer, group, &registration)).await?;
                self.remember(Prefix::of(key));
                return Ok(Sent::new(Outcome::Arrived(Action::Register), held));
            }
        };
        let adoption = Adoption::new(digest, details);
        let prefix = self.retry.run(|| client.adopt(signer, group, &adoption)).await?;
        self.remember([prefix]);
        Ok(Sent::new(Outcome::Arrived(Action::Adopt), held))
    }

    fn remember(&self, prefixes: impl IntoIterator<Item = Prefix>) {
        if self.options.lists_missing {
            self.matched.borrow_mut().extend(prefixes);
        }
    }

    /// The record that decides the key's verdict. A key is matched whole, never by its prefix alone.
    async fn find(&self, row: &Row) -> Result<Option<FoundKey>, Failure> {
        let client = &self.server.client;
        let prefix = match &row.secret {
            Secret::Digest(_) => row.secret.stand_in(),
            Secret::Key(key) => {
                self.retry.run(|| client.identify(key)).await?.holder.map(|holder| {
                    self.remember(holder.other_prefixes);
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

    /// `None` if Keyward does not have the key.
    async fn reconcile(&self, row: &Row, group: Option<&GroupId>) -> Result<Option<Sent>, Failure> {
        let Some(here) = self.find(row).await? else { return Ok(None) };
        let decision = decide(row, group, &here, self.options);
        if let Some(change) = &decision.change {
            self.retry.run(|| self.server.client.update_key(&here.key.prefix, change)).await?;
        }
        let changes = decision.change.iter().flat_map(describe);
        let notes = changes.chain(differences(row, &here)).map(Cow::from).collect();
        let prefix = Some(here.key.prefix);
        self.remember(prefix.clone());
        Ok(Some(Sent { outcome: decision.outcome, held: decision.held, notes, prefix }))
    }
}
