//! The primary key of each kind of item.
//!
//! A separator in user-supplied text could forge another item's key. So such text only comes last,
//! after ids that cannot contain `#`. Long text is hashed, because a sort key holds only 1,024
//! bytes.

use crate::domain::id::{GroupId, Id};
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::domain::secret::sha256_hex;
use crate::store::dynamo::item::ItemKey;

impl ItemKey {
    /// Most items have a partition key to themselves, which spreads their traffic.
    pub(super) fn singleton(pk: String) -> Self {
        Self { pk, sk: "-".to_owned() }
    }

    pub fn health() -> Self {
        Self::singleton("health".to_owned())
    }

    pub fn workspace(workspace: &Id) -> Self {
        Self::singleton(format!("workspace#{workspace}"))
    }

    pub fn credential(workspace: &Id, id: &Id) -> Self {
        Self::singleton(format!("credential#{workspace}#{id}"))
    }

    pub fn key_pk_prefix(workspace: &Id) -> String {
        format!("key#{workspace}#")
    }

    pub fn key(workspace: &Id, prefix: &Prefix) -> Self {
        Self::singleton(Self::key_pk_prefix(workspace) + prefix.as_str())
    }

    /// A workspace's groups share a partition key, so that a consistent query can scan them.
    pub fn groups(workspace: &Id) -> String {
        format!("groups#{workspace}")
    }

    pub fn group(workspace: &Id, id: &GroupId) -> Self {
        Self { pk: Self::groups(workspace), sk: id.to_string() }
    }

    pub fn tree(member: &GroupId) -> Self {
        Self::singleton(format!("tree#{}", member.root()))
    }

    pub fn external_id_claim(workspace: &Id, external_id: &str) -> Self {
        Self::singleton(format!("external#{workspace}#{}", sha256_hex(external_id)))
    }

    pub fn counter(workspace: &Id, owner: &CounterOwner, slug: &str) -> Self {
        Self::singleton(match owner {
            CounterOwner::Group(group) => {
                format!("counter#{workspace}#{group}#{}", sha256_hex(slug))
            }
            CounterOwner::Key(hash) => format!("counter#{workspace}#key#{hash}"),
        })
    }

    /// An account's items share a partition key, so that one query reads them all.
    pub fn account(workspace: &Id, owner: &CounterOwner) -> String {
        format!("account#{workspace}#{}", String::from(owner.clone()))
    }

    pub fn credit_pk_prefix(workspace: &Id) -> String {
        format!("credit#{workspace}#")
    }

    pub fn credit(workspace: &Id, id: &str) -> Self {
        Self::singleton(Self::credit_pk_prefix(workspace) + &sha256_hex(id))
    }

    pub fn credits_pk_prefix(workspace: &Id) -> String {
        format!("credits#{workspace}#")
    }

    /// The partition that lists an account's credits.
    pub fn credits(workspace: &Id, owner: &CounterOwner) -> String {
        Self::credits_pk_prefix(workspace) + &String::from(owner.clone())
    }

    pub fn report(workspace: &Id, prefix: &Prefix, slug: &str, request_id: &str) -> Self {
        let (slug, request_id) = (sha256_hex(slug), sha256_hex(request_id));
        Self::singleton(format!("report#{workspace}#{slug}#{request_id}#{}", prefix.as_str()))
    }

    pub fn settlement(workspace: &Id, reservation: &Id) -> Self {
        Self::singleton(format!("settlement#{workspace}#{reservation}"))
    }
}
