//! A request to add a credit.

use serde::Serialize;
use utoipa::ToSchema;

use crate::domain::money::{Amount, BudgetUnit, CreditTarget};

#[derive(Serialize, ToSchema)]
pub struct NewCredit {
    /// Your idempotency key, such as a payment's id. It is unique in the workspace for ever.
    #[schema(min_length = 1, max_length = 255)]
    pub id: String,
    /// A negative amount is a correction.
    pub amount: Amount,
    /// Defaults to `TOTAL`. A `DAY` or `MONTH` credit lasts until the current window ends.
    pub unit: Option<BudgetUnit>,
    #[serde(flatten)]
    pub target: CreditTarget,
    #[schema(max_length = 1024)]
    pub note: Option<String>,
}
