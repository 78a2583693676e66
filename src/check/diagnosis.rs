//! What a failed step most likely means.

use crate::client::ClientError;
use crate::wire::error::Code;

pub const WRONG_URL: &str = "KEYWARD_URL goes on past the API's root, or has a base path that the stack's BasePath does not name";
pub const BAD_SIGNATURE: &str = "KEYWARD_PRIVATE_KEY is not the workspace's, or something on the way drops X-Baseten-Signature or changes request bodies";
pub const BODY_ALTERED: &str = "Something on the way changes request bodies: look for a mapping template, binary media types or a firewall";
pub const PATH_REWRITTEN: &str = "Something on the way rewrites paths or drops query strings. POST /api_keys/revoke still takes any prefix";
pub const INCONSISTENT_TABLE: &str = "Instances do not share one consistent table: look for a cache, a global table's second region, or two tables behind one address";
pub const MISCOUNTED: &str = "Replies are cached on the way, instances do not share one consistent table, or the check ran across midnight UTC";
pub const OLD_RELEASE: &str =
    "An older release is serving, or something on the way caches replies or drops query strings";

/// What a failure means whichever step it strikes.
pub fn diagnose(error: &ClientError) -> Option<&'static str> {
    Some(match (error, error.code()) {
        (ClientError::Transport { .. }, _) => "KEYWARD_URL is wrong, or the network is down",
        (_, Some(Code::StorageUnavailable)) => {
            "The function's role lacks an action of the template's, or KEYWARD_TABLE names the wrong table. `cause` in the function's log says which"
        }
        (_, Some(Code::Unauthenticated)) => {
            "KEYWARD_API_KEY is not in the table that the function serves from. After a restore, check ExistingTable. Or something on the way drops Authorization"
        }
        (_, Some(Code::ScopeTooNarrow)) => "KEYWARD_API_KEY needs the management scope",
        (_, Some(Code::PublicKeyMissing)) => {
            "The workspace has no public key: run `keyward workspace set-public-key`"
        }
        (ClientError::UnexpectedResponse { status, .. }, _) => match status.as_u16() {
            429 => "API Gateway is throttling: raise the stack's RateLimit and BurstLimit",
            403 => {
                "API Gateway or the function URL refuses the request: look for an authorizer, or a missing permission to invoke"
            }
            500.. => {
                "The function did not start or was throttled: look at its log and the account's concurrency"
            }
            _ => "KEYWARD_URL is not Keyward's address, or a firewall answered in its place",
        },
        _ => return None,
    })
}
