//! Sends the planned rows, a bounded number at a time.
//!
//! It keeps no state of its own. The server knows what is there, so running again is safe.

mod groups;
mod reconcile;

use std::cell::RefCell;
use std::collections::HashSet;

use futures_util::{StreamExt, stream};

use self::groups::Groups;
use self::reconcile::{Outcome, decide};
use crate::client::{Client, Failure, PrivateKey, Retry};
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::timestamp::Timestamp;
use crate::import::plan::{Options, Plan};
use crate::import::read::report::{Missing, Remark, Report};
use crate::import::read::row::{Action, Row, Secret};
use crate::wire::error::Code;
use crate::wire::key::{FoundKey, KeyView};
use crate::wire::key_request::{Adoption, NewKey, Registration};

/// After this many rows in a row have run out of retries, the server is taken to be down.
const MOST_GIVEN_UP: usize = 3;

pub struct Server {
    pub client: Client,
    pub signer: PrivateKey,
    pub concurrency: usize,
}

struct Sender<'a> {
    server: &'a Server,
    options: &'a Options,
    retry: &'a Retry,
    groups: Groups<'a>,
    has_one_group: bool,
    /// With `--sync`, the records that rows have been matched to.
    matched: RefCell<HashSet<Prefix>>,
}

/// Fills in the plan's report. An error is one that every other row would meet too.
pub async fn send(
    server: &Server,
    plan: &mut Plan,
    options: &Options,
    progress: &dyn Fn(),
) -> Result<(), Failure> {
    let Plan { rows, repeats, report } = plan;
    let retry = &Retry::default();
    let groups = Groups::new(&server.client, retry, rows, options);
    let has_one_group = rows.len() > 1 && rows.is_sorted_by(|a, b| a.target == b.target);
    let sender =
        Sender { server, options, retry, groups, has_one_group, matched: RefCell::default() };

    // The first row goes alone, so that a wrong credential or key costs one request.
    let (first, rest) = rows.split_at(rows.len().min(1));
    report.unfinished = rows.len() + repeats.len();
    let sent = sender.send_waves([first, rest, repeats], report, progress).await;
    report.groups_created = sender.groups.created.get();
    sent?;
    if options.syncs {
        report.not_in_file = sender.keys_not_in(rows).await?;
    }
    Ok(())
}

impl Sender<'_> {
    async fn send_waves(
        &self,
        waves: [&[Row]; 3],
        report: &mut Report,
        progress: &dyn Fn(),
    ) -> Result<(), Failure> {
        let mut given_up = 0;
        for wave in waves {
            let sent = stream::iter(wave).map(async |row| (row, self.send(row).await));
            let mut sent = sent.buffer_unordered(self.server.concurrency);
            while let Some((row, outcome)) = sent.next().await {
                let ran_out_of_tries = outcome.as_ref().err().and_then(Failure::may_pass).is_some();
                given_up = if ran_out_of_tries { given_up + 1 } else { 0 };
                match outcome {
                    Ok(outcome) => count(report, row, outcome),
                    Err(failure) if given_up == MOST_GIVEN_UP || self.hits_every_row(&failure) => {
                        return Err(failure);
                    }
                    Err(failure) => report.fail(row.place, row.prefix(), failure.to_string()),
                }
                report.unfinished -= 1;
                progress();
            }
        }
        Ok(())
    }

    fn hits_every_row(&self, failure: &Failure) -> bool {
        match failure.code() {
            _ if failure.may_pass().is_some() => !self.retry.has_connected(),
            // A parent that can have no children refuses them all.
            Some(Code::InvalidRequest) => {
                self.options.creates_groups && self.groups.created.get() == 0
            }
            Some(Code::InvalidKey | Code::BodyTooLarge | Code::KeyNotFound) => false,
            Some(Code::GroupNotFound | Code::ForeignGroup) => {
                self.has_one_group || self.options.creates_groups
            }
            _ => true,
        }
    }

    async fn send(&self, row: &Row) -> Result<Outcome, Failure> {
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

        // A key that was taken in the other way would be accepted again, as a second record.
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
        let details = NewKey { name: row.name.clone(), expires_at: row.expires_at, enabled: None };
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

    /// Some systems revoke a key by deleting its row.
    async fn keys_not_in(&self, rows: &[Row]) -> Result<Vec<Missing>, Failure> {
        let lists = stream::iter(self.groups.covered(rows).await?).map(async |group| {
            (self.retry.run(|| self.server.client.list_keys(&group)).await, group)
        });
        let (mut lists, mut missing) = (lists.buffered(self.server.concurrency), Vec::new());
        while let Some((keys, group_id)) = lists.next().await {
            let keys = match keys {
                // The rows that name this group have failed already.
                Err(failure)
                    if matches!(failure.code(), Some(Code::GroupNotFound | Code::ForeignGroup)) =>
                {
                    continue;
                }
                keys => keys?,
            };
            for KeyView { prefix, name, expires_at, enabled, .. } in keys {
                let is_live = enabled && expires_at.is_none_or(|end| end > Timestamp::now());
                if is_live && !self.matched.borrow().contains(&prefix) {
                    missing.push(Missing { prefix, group_id: group_id.clone(), name });
                }
            }
        }
        Ok(missing)
    }
}

fn count(report: &mut Report, row: &Row, outcome: Outcome) {
    match outcome {
        Outcome::Registered => report.registered += 1,
        Outcome::Adopted => {
            report.registered += 1;
            report.adopted += 1;
        }
        Outcome::AlreadyPresent(note) => {
            report.already_present += 1;
            let remark = |message: &'static str| Remark {
                place: Some(row.place),
                prefix: row.prefix(),
                message: message.into(),
            };
            report.notes.extend(note.map(remark));
        }
        Outcome::Updated => report.updated += 1,
        Outcome::Skipped => report.skip(row.place, row.prefix()),
        Outcome::Failed(message) => report.fail(row.place, row.prefix(), message),
    }
}
