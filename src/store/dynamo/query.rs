//! Reads from the sparse index, which lists workspaces, credentials and a group's keys.

use serde::de::DeserializeOwned;

use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::items::address::{self as item, Address, LIST_INDEX, text};

impl Store {
    /// Up to `most` members of an index list, in order. They may be a moment out of date.
    pub(in crate::store) async fn list<T: DeserializeOwned>(
        &self,
        list: String,
        after: Option<Address>,
        most: usize,
    ) -> Result<Vec<T>, StoreError> {
        let mut start = after.map(Address::into_key);
        if let Some(start) = &mut start {
            start.insert("list".to_owned(), text(&list));
        }
        let mut members = Vec::new();
        loop {
            let reply = self
                .client
                .query()
                .table_name(&self.table)
                .index_name(LIST_INDEX)
                .key_condition_expression("#list = :list")
                .expression_attribute_names("#list", "list")
                .expression_attribute_values(":list", text(&list))
                .set_exclusive_start_key(start)
                .set_limit(i32::try_from(most - members.len()).ok())
                .send()
                .await?;
            for item in reply.items.unwrap_or_default() {
                members.push(item::decode(item)?);
            }
            start = reply.last_evaluated_key;
            if start.is_none() || members.len() >= most {
                return Ok(members);
            }
        }
    }
}
