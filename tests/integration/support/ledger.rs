//! Reads usage events and daily totals through the API.

use super::{TestApp, Value, text};

pub const SINCE_JANUARY: &str = "start_time=2030-01-01T00:00:00Z";
pub const JANUARY: &str = "start_date=2030-01-01&end_date=2030-02-01";

impl TestApp {
    /// Every event that is visible now. Later pages are requested with only their cursor.
    pub async fn events(&self, query: &str) -> Vec<Value> {
        self.all_items(&format!("events?{query}"), "events?").await
    }

    pub async fn totals(&self, query: &str) -> Vec<Value> {
        let path = format!("usage/daily?{query}");
        self.all_items(&path, &format!("{path}&")).await
    }

    async fn all_items(&self, first: &str, later: &str) -> Vec<Value> {
        let (mut items, mut page) = (Vec::new(), self.get(first).await.ok());
        loop {
            items.append(page["items"].as_array_mut().unwrap());
            if page["pagination"]["has_more"] == false {
                return items;
            }
            let cursor = text(&page["pagination"]["cursor"]);
            page = self.get(&format!("{later}cursor={cursor}")).await.ok();
        }
    }
}

pub fn sum(items: &[Value], field: &str) -> u64 {
    items.iter().map(|item| item[field].as_u64().unwrap()).sum()
}
