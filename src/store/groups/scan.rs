//! Scans a workspace's groups in id order, which is a pre-order traversal. A group's ancestors have
//! therefore just been visited, and need no further read.
//!
//! Every verify reads from the same partition, so a scan is throttled to a third of its throughput.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crate::domain::group::{Group, Lineage};
use crate::domain::id::{GroupId, Id};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, size};
use crate::store::handle::Store;
use crate::store::items::group;

const DELAY_PER_READ_UNIT: Duration = Duration::from_millis(1);
const BYTES_PER_READ_UNIT: usize = 4096;
const FULL_PAGE: usize = 1000;
/// How many of the fetched groups have their plans read in one batch.
const PLAN_LOOKAHEAD: usize = 100;
/// These sort below and above every character of an id.
const BEFORE_CHILDREN: char = '!';
const AFTER_CHILDREN: char = '~';

pub struct GroupScan<'a> {
    store: &'a Store,
    workspace: &'a Id,
    last: Option<Lineage>,
    /// The remaining range of sort keys, or `None` after the last page.
    range: Option<(String, String)>,
    fetched: VecDeque<Item>,
    plans: HashMap<GroupId, Arc<Group>>,
    page_size: usize,
    queries: usize,
    read_units: u64,
}

impl<'a> GroupScan<'a> {
    /// Every group that follows `after`. `expected` sizes the first query.
    pub fn after(
        store: &'a Store,
        workspace: &'a Id,
        after: Option<Lineage>,
        expected: usize,
    ) -> Self {
        let start = after.as_ref().map_or("", |lineage| lineage.group.id.as_str());
        let range = Some((format!("{start}{BEFORE_CHILDREN}"), AFTER_CHILDREN.to_string()));
        let fetched = VecDeque::new();
        Self {
            store,
            workspace,
            last: after,
            range,
            fetched,
            plans: HashMap::new(),
            page_size: expected,
            queries: 0,
            read_units: 0,
        }
    }

    pub fn descendants(store: &'a Store, workspace: &'a Id, of: &Lineage) -> Self {
        let id = &of.group.id;
        let range = Some((format!("{id}{BEFORE_CHILDREN}"), format!("{id}{AFTER_CHILDREN}")));
        Self { range, ..Self::after(store, workspace, Some(of.clone()), FULL_PAGE) }
    }

    pub fn queries(&self) -> usize {
        self.queries
    }

    pub fn read_units(&self) -> u64 {
        self.read_units
    }

    /// The next group, live or deleted. Most descendants of a deleted group are skipped.
    pub async fn next(&mut self) -> Result<Option<Lineage>, StoreError> {
        loop {
            if let Some(item) = self.fetched.pop_front() {
                self.last = Some(self.lineage_of(group::decode(item)?).await?);
                return Ok(self.last.clone());
            }
            let Some((start, end)) = self.range.take() else { return Ok(None) };
            self.fetch(start, end).await?;
        }
    }

    async fn lineage_of(&mut self, group: Group) -> Result<Lineage, StoreError> {
        let visited = self.last.iter().flat_map(Lineage::self_and_ancestors);
        let ancestors: Vec<_> =
            visited.filter(|other| group.id.is_within(&other.id)).cloned().collect();
        if let Some(parent) = group.id.parent()
            && ancestors.first().is_none_or(|nearest| nearest.id != parent)
        {
            return Err(group::missing(&parent));
        }
        let plans = ancestors.iter().flat_map(|ancestor| &ancestor.plan).chain(&group.plan);
        if plans.clone().any(|id| !self.plans.contains_key(id)) {
            self.fetch_plans(plans.cloned().collect()).await?;
        }
        Lineage::new(Arc::new(group), ancestors, |id| {
            self.plans.get(id).cloned().ok_or_else(|| group::missing(id))
        })
    }

    /// Reads these plans, and those that the next groups will need.
    async fn fetch_plans(&mut self, mut ids: HashSet<GroupId>) -> Result<(), StoreError> {
        ids.extend(self.fetched.iter().take(PLAN_LOOKAHEAD).filter_map(group::plan_of));
        ids.retain(|id| !self.plans.contains_key(id));
        let item_keys = Vec::from_iter(ids.iter().map(|id| ItemKey::group(self.workspace, id)));
        let items = self.store.table.get_all(item_keys).await?;
        self.throttle(items.values().map(size).sum()).await;
        for item in items.into_values() {
            let plan = group::decode(item)?;
            self.plans.insert(plan.id.clone(), Arc::new(plan));
        }
        Ok(())
    }

    async fn fetch(&mut self, start: String, end: String) -> Result<(), StoreError> {
        let deleted = self
            .last
            .iter()
            .flat_map(Lineage::self_and_ancestors)
            .filter(|group| group.deleted_at.is_some());
        let past = |id: &GroupId| format!("{id}{AFTER_CHILDREN}");
        let start = deleted.map(|group| past(&group.id)).fold(start, String::max);
        let pk = ItemKey::groups(self.workspace);
        let batch = self.store.table.range(&pk, &start, &end, self.page_size).await?;
        self.range = batch.last_evaluated_key.map(|id| (format!("{id}{BEFORE_CHILDREN}"), end));
        self.fetched = batch.items.into();
        self.page_size = FULL_PAGE;
        self.queries += 1;
        self.throttle(self.fetched.iter().map(size).sum()).await;
        Ok(())
    }

    /// Sleeping after a read also throttles a client that pages through a list.
    async fn throttle(&mut self, bytes_read: usize) {
        let units = (bytes_read / BYTES_PER_READ_UNIT) as u32;
        self.read_units += u64::from(units);
        tokio::time::sleep(DELAY_PER_READ_UNIT * units).await;
    }
}
