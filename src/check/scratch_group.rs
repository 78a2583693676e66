//! The temporary group that a check runs in, and helpers that its steps share.

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use secrecy::ExposeSecret;

use crate::billing::CHECK_MODEL;
use crate::client::{Client, PrivateKey};
use crate::domain::group::Model;
use crate::domain::id::{GroupId, Id};
use crate::domain::limits::{Limit, LimitType, Mode, Unit};
use crate::domain::money::CallSize;
use crate::domain::prefix::Prefix;
use crate::domain::secret;
use crate::wire::group::Metadata;
use crate::wire::group_request::{NewGroup, NewHierarchy};
use crate::wire::key_request::{KeyChange, NewKey, Registration};
use crate::wire::verdict::{Verdict, VerdictCode, VerifyRequest};

/// The number of concurrent requests. A new AWS account may be limited to 10 concurrent Lambda
/// instances in total, and would throttle more.
pub const CONCURRENCY: usize = 8;

pub struct ScratchGroup<'a> {
    pub client: &'a Client,
    pub signer: &'a PrivateKey,
    pub root: GroupId,
}

pub fn new_external_id() -> String {
    format!("keyward-check-{}", Id::random())
}

/// Generates a random key that starts with `start`.
pub fn new_key(start: &str) -> String {
    secret::generate(start).expose_secret().to_owned()
}

pub fn prefix_of(key: &str) -> Result<Prefix> {
    Prefix::of(&key.into()).context("the key is too short")
}

pub fn registration(key: &str) -> Registration {
    Registration { key: key.into(), details: NewKey::default() }
}

pub fn daily_limit(kind: LimitType, threshold: u64) -> Vec<Limit> {
    vec![Limit { kind, unit: Unit::Day, threshold }]
}

/// The model list of every group that a check creates: only [`CHECK_MODEL`].
pub fn models(usage_limits: Vec<Limit>) -> Vec<Model> {
    vec![Model { slug: CHECK_MODEL.to_owned(), rate_limits: Vec::new(), usage_limits }]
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
            name: Some("Created by keyward check. Safe to delete".to_owned()),
            external_entity_id: external_id.to_owned(),
        },
        models: models(limits),
        hierarchy: NewHierarchy {
            limit_enforcement: Some(Mode::Cascading),
            parent_group_id: parent.map(GroupId::to_string),
        },
        plan_group_id: None,
        prices: Vec::new(),
        budgets: Vec::new(),
        enabled: None,
    };
    Ok(client.create_group(&group).await?.id)
}

impl ScratchGroup<'_> {
    pub async fn create_child(&self, parent: &GroupId, limits: Vec<Limit>) -> Result<GroupId> {
        create_group(self.client, &new_external_id(), Some(parent), limits).await
    }

    pub async fn register(&self, group: &GroupId, start: &str) -> Result<String> {
        let key = new_key(start);
        self.client.register(self.signer, group, &registration(&key)).await?;
        Ok(key)
    }

    pub async fn verify(&self, key: &str, tokens: u64) -> Result<Verdict> {
        let request = VerifyRequest {
            key: key.into(),
            model: Some(CHECK_MODEL.to_owned()),
            size: CallSize { tokens: Some(tokens), ..CallSize::default() },
        };
        Ok(self.client.verify(&request).await?)
    }

    /// Verifies the key several times concurrently. A Lambda instance serves one request at a time,
    /// so this shows whether different instances agree.
    pub async fn verify_concurrently(&self, key: &str) -> Result<Vec<VerdictCode>> {
        let verdicts = join_all((0..CONCURRENCY).map(|_| self.verify(key, 0))).await;
        verdicts.into_iter().map(|verdict| Ok(verdict?.code)).collect()
    }

    pub async fn expect_verdict(&self, key: &str, expected: VerdictCode) -> Result<()> {
        for code in self.verify_concurrently(key).await? {
            ensure!(code == expected, "verify returned {code}, expected {expected}");
        }
        Ok(())
    }

    pub async fn update_key(&self, key: &str, change: KeyChange) -> Result<()> {
        Ok(self.client.update_key(&prefix_of(key)?, &change).await.map(drop)?)
    }
}
