//! `keyward usage` and `keyward events`. The latest minute of events is withheld, so these run
//! against a `World`, whose clock can be turned, and not against the dev server.

mod events;
mod helpers;
mod usage;
mod webhooks;
