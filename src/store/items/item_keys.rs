//! Where each thing lives in the table.
//!
//! A separator inside a user's text could forge another item's address. So such text only ever
//! ends a key, after ids that cannot hold `#`. Long text is hashed, because a key holds 1,024 bytes.

use crate::domain::id::{GroupId, Id};
use crate::domain::limits::Owner;
use crate::domain::prefix::Prefix;
use crate::domain::secret::sha256_hex;
use crate::store::dynamo::item::Address;

impl Address {
    /// Most items have a partition key to themselves, which spreads their traffic.
    pub(super) fn alone(pk: String) -> Self {
        Self { pk, sk: "-".to_owned() }
    }

    pub fn health() -> Self {
        Self::alone("health".to_owned())
    }

    pub fn workspace(workspace: &Id) -> Self {
        Self::alone(format!("workspace#{workspace}"))
    }

    pub fn credential(workspace: &Id, id: &Id) -> Self {
        Self::alone(format!("credential#{workspace}#{id}"))
    }

    pub fn key(workspace: &Id, prefix: &Prefix) -> Self {
        Self::alone(format!("key#{workspace}#{}", prefix.as_str()))
    }

    /// A workspace's groups share a partition key, so that a consistent query can walk them.
    pub fn groups(workspace: &Id) -> String {
        format!("groups#{workspace}")
    }

    pub fn group(workspace: &Id, id: &GroupId) -> Self {
        Self { pk: Self::groups(workspace), sk: id.to_string() }
    }

    pub fn tree(member: &GroupId) -> Self {
        Self::alone(format!("tree#{}", member.root()))
    }

    pub fn claim(workspace: &Id, external_id: &str) -> Self {
        Self::alone(format!("external#{workspace}#{}", sha256_hex(external_id)))
    }

    pub fn counter(workspace: &Id, owner: &Owner, slug: &str) -> Self {
        Self::alone(match owner {
            Owner::Group(group) => format!("counter#{workspace}#{group}#{}", sha256_hex(slug)),
            Owner::Key(hash) => format!("counter#{workspace}#key#{hash}"),
        })
    }

    pub fn report(workspace: &Id, prefix: &Prefix, slug: &str, request_id: &str) -> Self {
        let (slug, request_id) = (sha256_hex(slug), sha256_hex(request_id));
        Self::alone(format!("report#{workspace}#{slug}#{request_id}#{}", prefix.as_str()))
    }

    pub fn settlement(workspace: &Id, reservation: &Id) -> Self {
        Self::alone(format!("settlement#{workspace}#{reservation}"))
    }
}
