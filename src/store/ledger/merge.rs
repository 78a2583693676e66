//! A k-way merge of several shards, in sort key order.
//!
//! An item is yielded only while every unfinished shard has an item buffered, since an empty buffer
//! could hide a lower sort key. So wherever a page ends, everything before that point has been
//! seen.

use std::collections::VecDeque;

use futures_util::future::try_join_all;

use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, text_of};
use crate::store::dynamo::table::Table;

/// A filter may discard most items. The page then ends early instead of timing out.
const MAX_ROUND_TRIPS: usize = 32;
const MAX_ITEMS: usize = 20_000;
const MAX_QUERY_SIZE: usize = 1001;

/// The lowest and the highest sort key, both included.
type Range = (String, String);

pub enum MergeStep<T> {
    /// An item, and the position from which a later page resumes.
    Item(String, T),
    /// There may be more, but this request's read budget is used up.
    Truncated,
    End,
}

struct ShardCursor {
    pk: String,
    buffered: VecDeque<Item>,
    /// The range that remains to be queried.
    rest: Option<Range>,
    query_size: usize,
}

pub struct ShardMerge<'a, T> {
    table: &'a Table,
    shards: Vec<ShardCursor>,
    /// The ranges not yet started, in order.
    ranges: VecDeque<Range>,
    decode: fn(Item) -> Result<T, StoreError>,
    first_query_size: usize,
    round_trips: usize,
    items: usize,
}

/// No sort key here is a prefix of another, so this sorts before the successor of `sort_key`.
fn just_after(sort_key: &str) -> String {
    format!("{sort_key}!")
}

impl<'a, T> ShardMerge<'a, T> {
    pub(super) fn new(
        table: &'a Table,
        shards: Vec<String>,
        ranges: Vec<Range>,
        decode: fn(Item) -> Result<T, StoreError>,
    ) -> Self {
        let shard = |pk| ShardCursor { pk, buffered: VecDeque::new(), rest: None, query_size: 0 };
        let (shards, ranges) = (shards.into_iter().map(shard).collect(), ranges.into());
        Self { table, shards, ranges, decode, first_query_size: 1, round_trips: 0, items: 0 }
    }

    /// Starts after `position`, and sizes its first queries for a page of `limit` items.
    pub fn for_page(mut self, position: Option<&str>, limit: usize) -> Self {
        for (start, _) in &mut self.ranges {
            *start = position.map(just_after).unwrap_or_default().max(std::mem::take(start));
        }
        self.ranges.retain(|(start, end)| start < end);
        // Shards are rarely balanced, so each is asked for twice its share.
        Self { first_query_size: 2 * limit / self.shards.len() + 2, ..self }
    }

    pub async fn next(&mut self) -> Result<MergeStep<T>, StoreError> {
        loop {
            if self.shards.iter().any(ShardCursor::needs_query) {
                let has_read_enough =
                    self.round_trips >= MAX_ROUND_TRIPS || self.items >= MAX_ITEMS;
                if has_read_enough && self.items > 0 {
                    return Ok(MergeStep::Truncated);
                }
                self.round_trips += 1;
                let due = self.shards.iter_mut().filter(|shard| shard.needs_query());
                try_join_all(due.map(|shard| shard.query(self.table))).await?;
            } else if let Some(item) = self.take_lowest() {
                self.items += 1;
                return Ok(MergeStep::Item(sort_key(&item).to_owned(), (self.decode)(item)?));
            } else if let Some(range) = self.ranges.pop_front() {
                for shard in &mut self.shards {
                    (shard.rest, shard.query_size) = (Some(range.clone()), self.first_query_size);
                }
            } else {
                return Ok(MergeStep::End);
            }
        }
    }

    fn take_lowest(&mut self) -> Option<Item> {
        let buffers = self.shards.iter_mut().map(|shard| &mut shard.buffered);
        let lowest = buffers
            .filter(|buffer| !buffer.is_empty())
            .min_by(|one, other| one.front().map(sort_key).cmp(&other.front().map(sort_key)));
        lowest?.pop_front()
    }
}

fn sort_key(item: &Item) -> &str {
    text_of(item, "sk").unwrap_or_default()
}

impl ShardCursor {
    fn needs_query(&self) -> bool {
        self.buffered.is_empty() && self.rest.is_some()
    }

    async fn query(&mut self, table: &Table) -> Result<(), StoreError> {
        let Some((start, end)) = self.rest.take() else { return Ok(()) };
        let batch = table.range(&self.pk, &start, &end, self.query_size).await?;
        self.rest = batch.last_evaluated_key.map(|sort_key| (just_after(&sort_key), end));
        self.buffered = batch.items.into();
        self.query_size = MAX_QUERY_SIZE.min(self.query_size * 3);
        Ok(())
    }
}
