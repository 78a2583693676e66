//! `keyward erase`: removes a deleted customer's names and notes, directly in DynamoDB.

use std::num::NonZeroU32;

use anyhow::{Context, Result, ensure};

use crate::cli::connect::{NO_SUCH_WORKSPACE, operator_store};
use crate::cli::group_selector::{ExternalId, group_id_parser};
use crate::cli::output::{Output, columns};
use crate::domain::id::{GroupId, Id};
use crate::store::ReadSet;

const AFTER_HELP: &str = "\
It scans the whole table, and is safe to run again. Ids, external ids, usage and amounts stay.

Example:
  keyward group delete --customer acct_7
  keyward erase WORKSPACE --customer acct_7";

/// Remove every name and note of a deleted group, its descendants, their keys and their credits.
/// Requires AWS permissions on KEYWARD_TABLE
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The workspace's id, from `keyward workspace list`
    #[arg(value_parser = Id::parse)]
    workspace: Id,
    /// The deleted group's id
    #[arg(value_parser = group_id_parser("--customer"), required_unless_present = "customer")]
    group: Option<GroupId>,
    /// Instead of an id, the last group that had this external id
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse, conflicts_with = "group")]
    customer: Option<ExternalId>,
    /// The most read units a second that the scan may use. 256 read 1 MB
    #[arg(long, value_name = "N", default_value = "1000")]
    read_units: NonZeroU32,
}

pub async fn run(
    Args { workspace, group, customer, read_units }: Args,
    out: &Output,
) -> Result<()> {
    let (store, customer) = (operator_store().await?, customer.as_ref().map(ExternalId::as_str));
    let snapshot =
        store.read(ReadSet::new(&workspace).workspace().external_id_claim(customer)).await?;
    ensure!(snapshot.workspace()?.is_some(), NO_SUCH_WORKSPACE);
    let id = customer.map(|id| snapshot.external_id_claim(id)).transpose()?.flatten().or(group);

    let groups = store.read(ReadSet::new(&workspace).lineage(id.as_ref())).await?;
    let lineage = groups.lineage(id.as_ref())?.context("this workspace has no such group")?;
    ensure!(
        !lineage.is_live(),
        "the group is live, so nothing was erased: only a deleted group can be. If its external id \
         has been reused, pass the old group's id, which `keyward events` and `keyward key show` print"
    );
    let erased = store.erase(&workspace, &lineage.group, read_units).await;
    let erased = erased.context("the erasure is incomplete, so run it again")?;
    for id in &erased.same_external_id {
        let groups = store.read(ReadSet::new(&workspace).lineage(Some(id))).await?;
        if groups.live_lineage(Some(id))?.is_none() {
            out.eprint(&format!(
                "warning: the deleted group {id} had the same external id, and this run did not \
                 erase it. If it is the same customer's, erase it by its id"
            ));
        }
    }
    let rows = [
        ("group", lineage.group.id.to_string()),
        ("group names erased", erased.group_names.to_string()),
        ("key names erased", erased.key_names.to_string()),
        ("credit notes erased", erased.credit_notes.to_string()),
    ];
    out.print(&erased, columns(rows.map(|(label, value)| [label.to_owned(), value])))
}
