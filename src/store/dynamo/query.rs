//! Range queries, on one partition key of the table or of the list index.

use super::error::StoreError;
use super::item::{Item, ItemKey, LIST_INDEX, text, text_of};
use super::table::Table;

pub struct QueryPage {
    pub items: Vec<Item>,
    /// The sort key to resume after, or `None` at the end of the range.
    pub last_evaluated_key: Option<String>,
}

impl Table {
    /// One consistent query for the sort keys from `start` to `end`, inclusive. It may return fewer
    /// than `limit` items, or none, before the end of the range.
    pub async fn range(
        &self,
        pk: &str,
        start: &str,
        end: &str,
        limit: usize,
    ) -> Result<QueryPage, StoreError> {
        let reply = self
            .client
            .query()
            .table_name(&self.name)
            .consistent_read(true)
            .key_condition_expression("pk = :pk AND sk BETWEEN :start AND :end")
            .expression_attribute_values(":pk", text(pk))
            .expression_attribute_values(":start", text(start))
            .expression_attribute_values(":end", text(end))
            .set_limit(i32::try_from(limit).ok())
            .send()
            .await?;
        let last_evaluated_key =
            reply.last_evaluated_key.as_ref().and_then(|key| text_of(key, "sk"));
        let last_evaluated_key = last_evaluated_key.map(str::to_owned);
        Ok(QueryPage { items: reply.items.unwrap_or_default(), last_evaluated_key })
    }

    /// Every item of a small partition, in a consistent read.
    pub async fn partition(&self, pk: &str) -> Result<Vec<Item>, StoreError> {
        let (mut items, mut start) = (Vec::new(), None);
        loop {
            let reply = self
                .client
                .query()
                .table_name(&self.name)
                .consistent_read(true)
                .key_condition_expression("pk = :pk")
                .expression_attribute_values(":pk", text(pk))
                .set_exclusive_start_key(start)
                .send()
                .await?;
            items.extend(reply.items.unwrap_or_default());
            start = reply.last_evaluated_key;
            if start.is_none() {
                return Ok(items);
            }
        }
    }

    /// Up to `limit` items of one index partition, in order. The result is eventually consistent.
    pub async fn list(
        &self,
        list: String,
        after: Option<ItemKey>,
        limit: usize,
    ) -> Result<Vec<Item>, StoreError> {
        let mut start = after.map(ItemKey::into_attributes);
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
                .set_limit(i32::try_from(limit - members.len()).ok())
                .send()
                .await?;
            members.extend(reply.items.unwrap_or_default());
            start = reply.last_evaluated_key;
            if start.is_none() || members.len() >= limit {
                return Ok(members);
            }
        }
    }
}
