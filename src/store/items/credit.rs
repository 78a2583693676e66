//! A credit as two items: the record that keeps its id unique, and an entry in its account's list.

use serde::{Deserialize, Serialize};

use super::format::{self, Format};
use crate::domain::id::Id;
use crate::domain::money::Credit;
use crate::domain::secret::sha256_hex;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::ItemKey;
use crate::store::dynamo::write::Write;

#[derive(Serialize, Deserialize)]
pub struct CreditRecord {
    #[serde(flatten)]
    pub credit: Credit,
    /// Identifies the request that created it.
    pub write_id: Id,
}

/// The sort key of its list entry, which orders credits by time.
pub fn list_position(credit: &Credit) -> String {
    format!("{:015}#{}", credit.created_at.millis(), sha256_hex(&credit.id))
}

/// They belong in one transaction.
pub fn create(workspace: &Id, record: &CreditRecord) -> Result<[Write; 2], StoreError> {
    let credit = &record.credit;
    let pk = ItemKey::credits(workspace, &credit.target.owner());
    let entry = format::encode(ItemKey { pk, sk: list_position(credit) }, Format::V1, credit)?;
    let record = format::encode(ItemKey::credit(workspace, &credit.id), Format::V1, record)?;
    Ok([Write::create(record), Write::create(entry)])
}
