//! Measures a call's token usage, decides what to charge, and reports it to Keyward.
//!
//! `usage` extracts token counts from the response, `bill` turns them into a charge, and `outbox`
//! delivers the report in the background.

pub mod bill;
pub mod held_reservation;
pub mod outbox;
pub mod usage;
