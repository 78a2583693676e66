//! The prefix that identifies a key.

use std::collections::BTreeSet;

use percent_encoding::percent_decode_str;
use rand::distr::{Alphanumeric, SampleString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::secret::SecretHash;

pub const PREFIX_LENGTH: usize = 16;

/// Identifies a key within a workspace: its first 16 characters, or a synthetic prefix for an
/// adopted key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct Prefix(String);

impl Prefix {
    pub fn parse(text: &str) -> Option<Self> {
        (text.chars().count() == PREFIX_LENGTH).then(|| Self(text.to_owned()))
    }

    /// Every prefix that could arrive as `tail`, the end of a path, with the literal one first.
    /// Gateways differ in whether they decode a path, and whether they merge repeated slashes.
    pub fn candidates_for_path(tail: &str) -> Vec<Self> {
        let mut candidates = Self::before_slash_merging(tail);
        let decoded = percent_decode_str(tail).decode_utf8().ok().filter(|decoded| decoded != tail);
        candidates.extend(decoded.iter().flat_map(|decoded| Self::before_slash_merging(decoded)));
        candidates
    }

    /// Empty if `tail` is empty or has more than a few hundred candidates.
    fn before_slash_merging(tail: &str) -> Vec<Self> {
        const MAX_CANDIDATES: usize = 300;
        let length = tail.chars().count();
        if length == 0 || length >= PREFIX_LENGTH {
            return Self::parse(tail).into_iter().collect();
        }
        let mut candidates = BTreeSet::from([tail.to_owned()]);
        for _ in length..PREFIX_LENGTH {
            let mut longer = BTreeSet::new();
            for candidate in &candidates {
                // A leading slash merges with the route's own.
                let positions = candidate.match_indices('/').map(|(at, _)| at).chain([0]);
                longer.extend(
                    positions
                        .map(|at| candidate.split_at(at))
                        .map(|(start, end)| format!("{start}/{end}")),
                );
            }
            if longer.len() > MAX_CANDIDATES {
                return Vec::new();
            }
            candidates = longer;
        }
        candidates.into_iter().map(Self).collect()
    }

    /// A new random prefix, for a minted key.
    pub fn random() -> Self {
        Self(Alphanumeric.sample_string(&mut rand::rng(), PREFIX_LENGTH))
    }

    pub fn synthetic(hash: &SecretHash) -> Self {
        Self(hash.hex().chars().take(PREFIX_LENGTH).collect())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn candidates_restore_slashes_only_beside_other_slashes() {
        let cases: [(&str, &[&str]); 5] = [
            ("0123456789abcdef", &["0123456789abcdef"]),
            ("0123456/89abcde", &["/0123456/89abcde", "0123456//89abcde"]),
            ("0123456789abcd", &["//0123456789abcd"]),
            ("0123456789abcdefg", &[]),
            ("", &[]),
        ];
        for (tail, expected) in cases {
            let candidates = Prefix::before_slash_merging(tail);
            assert_eq!(Vec::from_iter(candidates.iter().map(Prefix::as_str)), expected, "{tail}");
        }
    }
}
