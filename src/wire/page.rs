//! One page of a list.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub pagination: Pagination,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Pagination {
    pub has_more: bool,
    /// Null on the last page.
    #[schema(required)]
    pub cursor: Option<String>,
}
