//! TEMP-ALIAS: the old path of [`super::group_selector`].

pub use super::group_selector::ExternalId as Customer; // TEMP-ALIAS
