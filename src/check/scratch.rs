//! The group that a check works in, and what its steps share.

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use secrecy::ExposeSecret;

use crate::billing::CHECK_MODEL;
use crate::client::{Client, PrivateKey};
use crate::domain::group::Model;
use crate::domain::id::{GroupId, Id};
use crate::domain::limits::{Limit, LimitType, Mode, Unit};
use crate::domain::prefix::Prefix;
use crate::domain::secret;
use crate::wire::group::Metadata;
use crate::wire::group_request::{NewGroup, NewHierarchy};
use crate::wire::key_request::{KeyChange, NewKey, Registration};
use crate::wire::verdict::{Verdict, VerdictCode, VerifyRequest};

pub const MODEL: &str = CHECK_MODEL;
/// How many calls go out together. A new AWS account may run only 10 Lambda instances in all, and
/// more calls than that would be throttled.
pub const AT_ONCE: usize = 8;

pub struct Scratch<'a> {
    pub client: &'a Client,
    pub signer: &'a PrivateKey,
    pub root: GroupId,
}

pub fn new_external_id() -> String {
    format!("keyward-check-{}", Id::random())
}

/// A key whose prefix starts with `start`, and is otherwise random.
pub fn new_key(start: &str) -> String {
    secret::generate(start).expose_secret().to_owned()
}

pub fn prefix_of(key: &str) -> Result<Prefix> {
    Prefix::of(&key.into()).context("the key is too short")
}

pub fn registration(key: &str) -> Registration {
    Registration { key: key.into(), details: NewKey::default() }
}

pub fn daily(kind: LimitType, threshold: u64) -> Vec<Limit> {
    vec![Limit { kind, unit: Unit::Day, threshold }]
}

/// The models of every group that a check makes: just [`MODEL`].
pub fn models(usage_limits: Vec<Limit>) -> Vec<Model> {
    vec![Model { slug: MODEL.to_owned(), rate_limits: Vec::new(), usage_limits }]
}

pub async fn create_group(
    client: &Client,
    external_id: &str,
    parent: Option<&GroupId>,
    limits: Vec<Limit>,
) -> Result<GroupId> {
    let group = NewGroup {
        inherit_models: None,
        metadata: Metadata {
            name: Some("Made by keyward check, and safe to delete".to_owned()),
            external_entity_id: external_id.to_owned(),
        },
        models: models(limits),
        hierarchy: NewHierarchy {
            limit_enforcement: Some(Mode::Cascading),
            parent_group_id: parent.map(GroupId::to_string),
        },
        enabled: None,
    };
    Ok(client.create_group(&group).await?.id)
}

impl Scratch<'_> {
    pub async fn group(&self, parent: &GroupId, limits: Vec<Limit>) -> Result<GroupId> {
        create_group(self.client, &new_external_id(), Some(parent), limits).await
    }

    pub async fn register(&self, group: &GroupId, start: &str) -> Result<String> {
        let key = new_key(start);
        self.client.register(self.signer, group, &registration(&key)).await?;
        Ok(key)
    }

    pub async fn verify(&self, key: &str, tokens: u64) -> Result<Verdict> {
        let question =
            VerifyRequest { key: key.into(), model: Some(MODEL.to_owned()), tokens: Some(tokens) };
        Ok(self.client.verify(&question).await?)
    }

    /// Verifies the key several times at once. One instance serves one call at a time, so this
    /// shows whether different instances agree.
    pub async fn codes(&self, key: &str) -> Result<Vec<VerdictCode>> {
        let verdicts = join_all((0..AT_ONCE).map(|_| self.verify(key, 0))).await;
        verdicts.into_iter().map(|verdict| Ok(verdict?.code)).collect()
    }

    pub async fn expect(&self, key: &str, expected: VerdictCode) -> Result<()> {
        for code in self.codes(key).await? {
            ensure!(code == expected, "verify answered {code}, where it should be {expected}");
        }
        Ok(())
    }

    pub async fn change_key(&self, key: &str, change: KeyChange) -> Result<()> {
        Ok(self.client.update_key(&prefix_of(key)?, &change).await.map(drop)?)
    }
}
