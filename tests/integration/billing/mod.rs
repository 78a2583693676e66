//! `keyward usage` and `keyward events`. The last minute of events is withheld, so these tests run
//! against an in-process API with a controllable clock instead of the dev server.

mod events;
mod helpers;
mod output_file;
mod usage;
mod webhooks;
