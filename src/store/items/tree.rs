//! One item per root group. It says which workspace the tree is in, and orders the writes to its
//! cascading limits.
//!
//! Raising a child and lowering its parent may each pass their check, and together leave the child
//! above the parent. So each such write also raises a count here, in the same transaction, on
//! condition that the counts are still those that it read before its check. The loser checks again.
//!
//! A plain read can see this item's part of a transaction before the group's. So a write also names
//! its group and revision here, and later writes wait until they can read that revision.

use serde::{Deserialize, Serialize};

use super::format;
use crate::domain::group::Group;
use crate::domain::id::{GroupId, Id};
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, Item, number, text, text_of};
use crate::store::dynamo::write::Write;

const RECENT: &str = "recent:";
/// No transaction takes this long. A restore can keep part of one, which must not block for ever.
const LONGEST_WAIT_SECONDS: i64 = 60;
/// Keeps one update's expression small. Later writes clear the rest.
const MOST_CLEARED: usize = 50;

#[derive(Serialize, Deserialize)]
pub struct Tree {
    pub workspace: Id,
    creates: u64,
    edits: u64,
    #[serde(skip)]
    recent: Vec<Recent>,
}

/// A write that may not be readable yet.
pub struct Recent {
    pub group: GroupId,
    pub revision: u64,
    written_at: Timestamp,
}

impl Recent {
    fn parse(group: &str, value: &str) -> Option<Self> {
        let (revision, millis) = value.split_once('@')?;
        let written_at = Timestamp::from_millis(millis.parse().ok()?);
        Some(Self {
            group: GroupId::parse(group).ok()?,
            revision: revision.parse().ok()?,
            written_at,
        })
    }
}

impl Tree {
    pub fn new(workspace: &Id) -> Self {
        Self { workspace: workspace.clone(), creates: 0, edits: 0, recent: Vec::new() }
    }

    pub fn decode(item: &Item) -> Result<Self, StoreError> {
        let mut tree: Self = format::decode(item.clone())?;
        for (name, group) in item.keys().filter_map(|name| Some((name, name.strip_prefix(RECENT)?)))
        {
            let recent = text_of(item, name).and_then(|value| Recent::parse(group, value));
            tree.recent
                .push(recent.ok_or_else(|| StoreError::Unreadable(format!("a tree's {name}")))?);
        }
        Ok(tree)
    }

    pub fn recent(&self, now: Timestamp) -> impl Iterator<Item = &Recent> {
        self.recent
            .iter()
            .filter(move |recent| now < recent.written_at.plus_seconds(LONGEST_WAIT_SECONDS))
    }

    /// New groups have no descendants, so creates need not exclude each other.
    pub fn count_create(&self, group: &Group, now: Timestamp) -> Write {
        self.count(group, 0, now, "creates", "edits = :edits")
    }

    pub fn count_edit(&self, group: &Group, now: Timestamp) -> Write {
        self.count(group, group.revision + 1, now, "edits", "edits = :edits AND creates = :creates")
            .value(":creates", number(self.creates))
    }

    /// The writer has seen all the recent writes, so nobody after it has to wait for them.
    fn count(
        &self,
        group: &Group,
        revision: u64,
        now: Timestamp,
        counter: &str,
        condition: &str,
    ) -> Write {
        let cleared: Vec<&Recent> = self
            .recent
            .iter()
            .filter(|recent| recent.group != group.id)
            .take(MOST_CLEARED)
            .collect();
        let mut update = format!("SET #own = :own ADD {counter} :one");
        for index in 0..cleared.len() {
            update += &format!("{} #seen{index}", if index == 0 { " REMOVE" } else { "," });
        }
        let mut write = Write::update(Address::tree(&group.id), &update, condition)
            .name("#own", &format!("{RECENT}{}", group.id))
            .value(":own", text(format!("{revision}@{}", now.millis())))
            .value(":one", number(1))
            .value(":edits", number(self.edits));
        for (index, recent) in cleared.iter().enumerate() {
            write = write.name(&format!("#seen{index}"), &format!("{RECENT}{}", recent.group));
        }
        write
    }
}
