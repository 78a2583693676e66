//! Reads ranges of items: of one partition key, or of one list in the sparse index.

use super::error::StoreError;
use super::item::{Address, Item, LIST_INDEX, text, text_of};
use super::table::Table;

pub struct Batch {
    pub items: Vec<Item>,
    /// The last sort key that was looked at, unless the range has ended.
    pub stopped_at: Option<String>,
}

impl Table {
    /// One consistent query for the sort keys from `start` to `end`, both included. It may give
    /// fewer than `most` items, or none, before the range has ended.
    pub async fn range(
        &self,
        pk: &str,
        start: &str,
        end: &str,
        most: usize,
    ) -> Result<Batch, StoreError> {
        let reply = self
            .client
            .query()
            .table_name(&self.name)
            .consistent_read(true)
            .key_condition_expression("pk = :pk AND sk BETWEEN :start AND :end")
            .expression_attribute_values(":pk", text(pk))
            .expression_attribute_values(":start", text(start))
            .expression_attribute_values(":end", text(end))
            .set_limit(i32::try_from(most).ok())
            .send()
            .await?;
        let stopped_at = reply.last_evaluated_key.as_ref().and_then(|key| text_of(key, "sk"));
        let stopped_at = stopped_at.map(str::to_owned);
        Ok(Batch { items: reply.items.unwrap_or_default(), stopped_at })
    }

    /// Up to `most` members of an index list, in order. They may be a moment out of date.
    pub async fn list(
        &self,
        list: String,
        after: Option<Address>,
        most: usize,
    ) -> Result<Vec<Item>, StoreError> {
        let mut start = after.map(Address::into_key);
        if let Some(start) = &mut start {
            start.insert("list".to_owned(), text(&list));
        }
        let mut members = Vec::new();
        loop {
            let reply = self
                .client
                .query()
                .table_name(&self.name)
                .index_name(LIST_INDEX)
                .key_condition_expression("#list = :list")
                .expression_attribute_names("#list", "list")
                .expression_attribute_values(":list", text(&list))
                .set_exclusive_start_key(start)
                .set_limit(i32::try_from(most - members.len()).ok())
                .send()
                .await?;
            members.extend(reply.items.unwrap_or_default());
            start = reply.last_evaluated_key;
            if start.is_none() || members.len() >= most {
                return Ok(members);
            }
        }
    }
}
