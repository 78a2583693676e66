//! Scans the whole table. The function's role may not, so only operator commands do.

use super::error::StoreError;
use super::item::Item;
use super::table::Table;

pub struct ScanFilter {
    pub expression: &'static str,
    pub values: Item,
}

pub struct ScanPage {
    pub items: Vec<Item>,
    /// Where to resume, or `None` at the end of the table.
    pub last_evaluated_key: Option<Item>,
}

impl Table {
    /// Reads up to 1 MB consistently, and returns the items in it that match.
    pub async fn scan(
        &self,
        filter: &ScanFilter,
        start: Option<Item>,
    ) -> Result<ScanPage, StoreError> {
        let reply = self
            .client
            .scan()
            .table_name(&self.name)
            .consistent_read(true)
            .filter_expression(filter.expression)
            .set_expression_attribute_values(Some(filter.values.clone()))
            .set_exclusive_start_key(start)
            .send()
            .await?;
        Ok(ScanPage {
            items: reply.items.unwrap_or_default(),
            last_evaluated_key: reply.last_evaluated_key,
        })
    }
}
