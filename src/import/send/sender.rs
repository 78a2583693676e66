//! Sends one row: registers or adopts its key, or else compares it with the key that is already there.

use std::cell::RefCell;
use std::collections::HashSet;

use super::groups::Groups;
use super::reconcile::{Outcome, decide};
use crate::client::{Client, Failure, PrivateKey, Retry};
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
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
    /// With `--sync`, the records that rows have been matched to.
    pub matched: RefCell<HashSet<Prefix>>,
}

impl Sender<'_> {
    pub async fn send(&self, row: &Row) -> Result<Outcome, Failure> {
        let failed = |message: &str| Ok(Outcome::Failed(message.to_owned()));
        if row.action == Action::Skip {
            return Ok(self.reconcile(row, None).await?.unwrap_or(Outcome::Skipped));
        }
        let Some(target) = &row.target else {
            return failed("the row names no group, and --group is not given");
        };
        let Some(group) = self.groups.of(target).await? else {
            return failed("no group has this external_entity_id: --create-groups makes it");
        };

        // The server cannot tell that a key which was registered is now being adopted, or the
        // reverse, and would keep a second record of it. So look for the key first.
        let may_have_twin =
            row.secret.key().is_some() && (self.options.adopts || self.options.syncs);
        if may_have_twin && let Some(outcome) = self.reconcile(row, Some(&group)).await? {
            return Ok(outcome);
        }
        let fallback =
            (row.action == Action::Register && self.options.adopts).then_some(Action::Adopt);
        for action in std::iter::once(row.action).chain(fallback) {
            match self.claim(row, action, &group).await {
                Err(failure) if failure.code() == Some(Code::PrefixTaken) => {}
                claimed => return claimed,
            }
            if let Some(outcome) = self.reconcile(row, Some(&group)).await? {
                return Ok(outcome);
            }
        }
        failed("a different key already has this prefix: use --adopt")
    }

    async fn claim(&self, row: &Row, action: Action, group: &GroupId) -> Result<Outcome, Failure> {
        let Server { client, signer, .. } = self.server;
        let details =
            NewKey { name: row.name.clone(), expires_at: row.expires_at, ..NewKey::default() };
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
                return Ok(Outcome::Registered);
            }
        };
        let adoption = Adoption::new(digest, details);
        let prefix = self.retry.run(|| client.adopt(signer, group, &adoption)).await?;
        self.remember([prefix]);
        Ok(Outcome::Adopted)
    }

    fn remember(&self, prefixes: impl IntoIterator<Item = Prefix>) {
        if self.options.syncs {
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
    async fn reconcile(
        &self,
        row: &Row,
        group: Option<&GroupId>,
    ) -> Result<Option<Outcome>, Failure> {
        let Some(here) = self.find(row).await? else { return Ok(None) };
        let decision = decide(row, group, &here, self.options.syncs);
        if let Some(change) = &decision.change {
            self.retry.run(|| self.server.client.update_key(&here.key.prefix, change)).await?;
        }
        self.remember([here.key.prefix]);
        Ok(Some(decision.outcome))
    }
}
