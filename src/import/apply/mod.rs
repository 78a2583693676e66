//! Sends the planned rows, a bounded number at a time.
//!
//! It keeps no state of its own. The server knows what is there, so running again is safe.

mod group_models;
mod group_resolver;
mod missing_keys;
mod reconcile;
mod row_sender;
mod support;

use std::cell::RefCell;

use futures_util::{StreamExt, stream};

use self::group_models::GroupModels;
use self::group_resolver::Groups;
use self::missing_keys::keys_not_in;
use self::reconcile::Outcome;
pub use self::row_sender::Server;
use self::row_sender::{Sender, Sent};
pub use self::support::check_server;
use crate::client::{Failure, Retry};
use crate::import::plan::{Options, Plan};
use crate::import::rows::row::Row;
use crate::import::rows::summary::Report;
use crate::wire::error::Code;

/// After this many rows in a row have run out of retries, the server is taken to be down.
const MOST_GIVEN_UP: usize = 3;

/// Fills in the plan's report. An error is one that every other row would meet too.
pub async fn send(
    server: &Server,
    plan: &mut Plan,
    options: &Options,
    progress: &dyn Fn(),
) -> Result<(), Failure> {
    let Plan { rows, repeats, report } = plan;
    let retry = &Retry::default();
    let groups = Groups::new(&server.client, retry, rows, options);
    let has_one_group = rows.len() > 1 && rows.is_sorted_by(|a, b| a.target == b.target);
    let sender = Sender {
        server,
        options,
        retry,
        groups,
        models: GroupModels::default(),
        matched: RefCell::default(),
    };

    // The first row goes alone, so that a wrong credential or key costs one request.
    let (first, rest) = rows.split_at(rows.len().min(1));
    report.unfinished = rows.len() + repeats.len();
    let sent = send_waves(&sender, has_one_group, [first, rest, repeats], report, progress).await;
    report.groups_created = sender.groups.created.get();
    if let strangers @ [first, ..] = sender.groups.outside_parent().as_slice() {
        report.note(format!(
            "owners whose group was here already, and is not under --group: {}, such as {first}",
            strangers.len()
        ));
    }
    sent?;
    if options.lists_missing {
        report.not_in_file = keys_not_in(&sender, rows).await?;
    }
    Ok(())
}

async fn send_waves(
    sender: &Sender<'_>,
    has_one_group: bool,
    waves: [&[Row]; 3],
    report: &mut Report,
    progress: &dyn Fn(),
) -> Result<(), Failure> {
    let mut given_up = 0;
    for wave in waves {
        let sent = stream::iter(wave).map(async |row| (row, sender.send(row).await));
        let mut sent = sent.buffer_unordered(sender.server.concurrency);
        while let Some((row, outcome)) = sent.next().await {
            let ran_out_of_tries = outcome.as_ref().err().and_then(Failure::may_pass).is_some();
            given_up = if ran_out_of_tries { given_up + 1 } else { 0 };
            match outcome {
                Ok(sent) => count(report, row, sent),
                Err(failure)
                    if given_up == MOST_GIVEN_UP
                        || hits_every_row(&failure, sender, has_one_group) =>
                {
                    return Err(failure);
                }
                Err(failure) => report.fail(row.place, row.prefix(), failure.to_string()),
            }
            report.unfinished -= 1;
            progress();
        }
    }
    Ok(())
}

fn hits_every_row(failure: &Failure, sender: &Sender<'_>, has_one_group: bool) -> bool {
    match failure.code() {
        _ if failure.may_pass().is_some() => !sender.retry.has_connected(),
        // If no group could be made yet, the fault is likely the parent's (it is at the deepest
        // level, or has no models), and every row would meet it.
        Some(Code::InvalidRequest) => {
            sender.options.creates_groups && sender.groups.created.get() == 0
        }
        Some(Code::InvalidKey | Code::BodyTooLarge | Code::KeyNotFound) => false,
        Some(Code::GroupNotFound | Code::ForeignGroup) => {
            has_one_group || sender.options.creates_groups
        }
        _ => true,
    }
}

fn count(report: &mut Report, row: &Row, Sent { outcome, held, notes, prefix }: Sent) {
    let prefix = || prefix.clone().or_else(|| row.prefix());
    notes.into_iter().for_each(|message| report.note_row(row.place, prefix(), message));
    match outcome {
        Outcome::Arrived(action) => {
            report.registered += 1;
            report.arrive(row, action);
        }
        Outcome::AlreadyPresent => report.already_present += 1,
        Outcome::Updated => report.updated += 1,
        Outcome::Skipped => return report.skip(row.place, prefix()),
        Outcome::Failed(message) => return report.fail(row.place, prefix(), message),
    }
    report.not_carried.add(row, &held);
}
