//! The likely cause of a failed step, as shown to the operator.

use crate::client::ClientError;
use crate::wire::error::Code;

pub const WRONG_URL: &str = "KEYWARD_URL has extra segments after the API's root, or a base path that differs from the stack's BasePath";
pub const BAD_SIGNATURE: &str = "KEYWARD_PRIVATE_KEY does not match the workspace's public key, or an intermediary drops X-Baseten-Signature or changes request bodies";
pub const BODY_ALTERED: &str = "An intermediary changes request bodies: look for a mapping template, binary media types or a firewall";
pub const PATH_REWRITTEN: &str = "An intermediary rewrites paths or drops query strings. POST /api_keys/revoke still accepts any prefix";
pub const INCONSISTENT_TABLE: &str = "Instances do not share one consistent table: look for a cache, a global table's second region, or two tables behind one address";
pub const MISCOUNTED: &str = "An intermediary caches responses, instances do not share one consistent table, or the check ran across midnight UTC";
pub const OLD_RELEASE: &str =
    "An older release is serving, or an intermediary caches responses or drops query strings";

/// Diagnoses errors that have the same cause in every step. Returns `None` for any other error.
pub fn diagnose(error: &ClientError) -> Option<&'static str> {
    Some(match (error, error.code()) {
        (ClientError::Transport { .. }, _) => "KEYWARD_URL is wrong, or the network is down",
        (_, Some(Code::StorageUnavailable)) => {
            "The function's role lacks an action that the template grants, or KEYWARD_TABLE names the wrong table. See `cause` in the function's log"
        }
        (_, Some(Code::Unauthenticated)) => {
            "KEYWARD_API_KEY is not in the table that the function serves from. After a restore, check ExistingTable. Or an intermediary drops Authorization"
        }
        (_, Some(Code::ScopeTooNarrow)) => "KEYWARD_API_KEY needs the management scope",
        (_, Some(Code::PublicKeyMissing)) => {
            "The workspace has no public key: run `keyward workspace set-public-key`"
        }
        (ClientError::UnexpectedResponse { status, .. }, _) => match status.as_u16() {
            429 => "API Gateway is throttling: raise the stack's RateLimit and BurstLimit",
            403 => {
                "API Gateway or the function URL rejects the request: look for an authorizer or a missing invoke permission"
            }
            500.. => {
                "The function did not start or was throttled: check its log and the account's concurrency"
            }
            _ => "KEYWARD_URL is not Keyward's address, or a firewall responded instead",
        },
        _ => return None,
    })
}
