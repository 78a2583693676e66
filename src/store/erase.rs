//! Removes the names and notes of a deleted subtree. Only the operator's CLI does this.
//!
//! Revoked keys are in no index, so it scans the table. Each write only removes an attribute, so an
//! interrupted run can simply be repeated.

use std::collections::HashSet;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::Serialize;

use super::dynamo::error::StoreError;
use super::dynamo::item::{Item, ItemKey, number, text, text_of};
use super::dynamo::scan::ScanFilter;
use super::dynamo::write::Write;
use super::handle::Store;
use super::items::format;
use crate::domain::group::Group;
use crate::domain::id::{GroupId, Id};

/// What a consistent scan is charged for a full page of 1 MB, however few items match.
const READ_UNITS_PER_PAGE: u32 = 256;

#[derive(Default, Serialize)]
pub struct Erased {
    pub group_names: u64,
    pub key_names: u64,
    pub credit_notes: u64,
    /// Groups outside the subtree that have its root's external id. They are left as they are, since
    /// they may be another customer's.
    #[serde(skip)]
    pub same_external_id: Vec<GroupId>,
}

/// The subtree's groups, keys and credits, every group with its root's external id, and every credit
/// that has a note and is for a key.
fn filter(workspace: &Id, root: &Group) -> ScanFilter {
    ScanFilter {
        expression: "(pk = :groups AND (begins_with(sk, :root) OR external_entity_id = :external_id)) \
            OR (begins_with(pk, :key) AND begins_with(group_id, :root)) \
            OR ((begins_with(pk, :credit) OR begins_with(pk, :credits)) AND attribute_exists(note) \
                AND (attribute_not_exists(group_id) OR begins_with(group_id, :root)))",
        values: [
            (":root", root.id.to_string()),
            (":external_id", root.external_entity_id.clone()),
            (":groups", ItemKey::groups(workspace)),
            (":key", ItemKey::key_pk_prefix(workspace)),
            (":credit", ItemKey::credit_pk_prefix(workspace)),
            (":credits", ItemKey::credits_pk_prefix(workspace)),
        ]
        .map(|(placeholder, value)| (placeholder.to_owned(), text(value)))
        .into(),
    }
}

impl Store {
    /// `root` must be deleted, so that no key can enter or leave its subtree during the scan.
    pub async fn erase(
        &self,
        workspace: &Id,
        root: &Group,
        read_units_per_second: NonZeroU32,
    ) -> Result<Erased, StoreError> {
        let page_delay =
            Duration::from_secs(READ_UNITS_PER_PAGE.into()) / read_units_per_second.get();
        let (filter, mut start) = (filter(workspace, root), None);
        let (mut erased, mut prefixes, mut credits) =
            (Erased::default(), HashSet::new(), Vec::new());
        loop {
            let page = self.table.scan(&filter, start).await?;
            for item in page.items {
                format::check(&item)?;
                let Some(item_key) = ItemKey::of(&item) else { continue };
                let prefix = text_of(&item, "prefix").map(str::to_owned);
                if text_of(&item, "note").is_some() {
                    credits.push((item_key, prefix));
                } else if let Some(prefix) = prefix {
                    erased.key_names += u64::from(self.remove_name(item_key, &item).await?);
                    prefixes.insert(prefix);
                } else if item_key.sk.starts_with(root.id.as_str()) {
                    erased.group_names += u64::from(self.remove_name(item_key, &item).await?);
                } else {
                    erased.same_external_id.extend(GroupId::parse(&item_key.sk));
                }
            }
            start = page.last_evaluated_key;
            if start.is_none() {
                break;
            }
            tokio::time::sleep(page_delay).await;
        }
        // Which keys are in the subtree is known only now.
        credits.retain(|(_, prefix)| prefix.as_ref().is_none_or(|it| prefixes.contains(it)));
        let record_prefix = ItemKey::credit_pk_prefix(workspace);
        for (item_key, _) in credits {
            // Each credit also has an entry in its account's list.
            erased.credit_notes += u64::from(item_key.pk.starts_with(&record_prefix));
            self.table
                .write(&Write::update(item_key, "REMOVE note", "attribute_exists(pk)"))
                .await?;
        }
        Ok(erased)
    }

    /// Returns whether it had one. The new revision fails any update that is still in flight, which
    /// would write the name back.
    async fn remove_name(&self, item_key: ItemKey, item: &Item) -> Result<bool, StoreError> {
        let has_name = text_of(item, "name").is_some();
        if has_name {
            let write =
                Write::update(item_key, "REMOVE #name ADD revision :one", "attribute_exists(pk)");
            self.table.write(&write.name("#name", "name").value(":one", number(1))).await?;
        }
        Ok(has_name)
    }
}
