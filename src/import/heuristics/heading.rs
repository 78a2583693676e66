//! Infers a column's role from its heading.

/// A column that the import format defines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Column {
    Key,
    Digest,
    Scheme,
    Name,
    GroupId,
    ExternalEntityId,
    ExpiresAt,
    Enabled,
}

/// A column that describes a key's restrictions or its group. All but `GroupName` are lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum PolicyField {
    AllowedModels,
    RateLimits,
    UsageLimits,
    Budgets,
    GroupName,
    GroupModels,
    GroupBudgets,
    NotCarried,
    Unknown,
}

impl PolicyField {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn is_budget(self) -> bool {
        matches!(self, Self::Budgets | Self::GroupBudgets)
    }

    pub fn is_about_group(self) -> bool {
        matches!(self, Self::GroupName | Self::GroupModels | Self::GroupBudgets)
    }
}

/// How a column affects whether a key is active.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusKind {
    /// `is_active`
    Active,
    /// `revoked`, `deleted_at`
    Inactive,
    /// `status`
    State,
    /// `expires`
    Expiry,
    /// `ttl`: either a date, or a duration whose start is unknown.
    Lifetime,
    /// `valid_from`
    Start,
    /// `mfa_not_enabled`, `revoked_or_not`: a negation of unclear scope, so no value is safe.
    Unclear,
}

/// What a column appears to contain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeadingRole {
    Column(Column),
    PolicyField(PolicyField),
    /// `is_certain` is false if other words qualify the heading: `mfa_enabled` may not be about the
    /// key.
    Status {
        status_kind: StatusKind,
        is_certain: bool,
    },
    /// `secondary_key`
    SecondKey,
    /// `secret`, which may be the real key.
    OtherSecret,
    /// `salt` or `encrypted`, which suggests that the key column holds a hash or ciphertext.
    HashMetadata,
    /// `prefix` or `last4`, whose value must be part of the key.
    KeyExcerpt,
    Other,
}

const ACTIVE_WORDS: &str = "enabled enable active activated valid live approved usable";
const INACTIVE_WORDS: &str = "revoked revoke revocation disabled disable deleted delete deletion del blocked \
    suspended banned archived inactive expired cancelled canceled deactivated locked paused removed \
    invalid invalidated terminated frozen compromised leaked dead retired discarded trashed destroyed \
    blacklisted denylisted denied closed rejected deactivation termination suspension cancellation \
    superseded purged quarantined withdrawn void voided killed obsolete";
const EXPIRY_WORDS: &str = "expires expire expiry expiration expiring exp expirydate expirationdate expiretime \
    validuntil validto notafter until till thru end ends ended enddate deadline sunset eol cutoff";
const FILLER_WORDS: &str = "is was has key api apikey token user account at on date time datetime timestamp \
    ts dt utc ms m unix epoch flag valid";
/// These say too little on their own, but describe an inactive key when negated.
const WEAK_ACTIVE_WORDS: &str =
    "allowed authorized authorised permitted access current ok working activo aktiv actif";
const NEGATIONS: &str = "not no non nolonger isnt isn nicht un dis";
/// Negations that do not simply invert a status: `never_activated`, `cannot_revoke`.
const OTHER_NEGATIONS: &str = "never without cannot cant dont don doesnt doesn";

/// Lower-cases a heading, and removes its spaces and punctuation.
pub fn normalise(heading: &str) -> String {
    heading
        .chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// Splits a snake case, camel case or spaced heading into lower-case words.
fn words(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for character in heading.chars() {
        if after_lower && !character.is_lowercase() {
            spaced.push(' ');
        }
        spaced.extend(character.to_lowercase());
        after_lower = character.is_lowercase();
    }
    let words = spaced
        .split(|character: char| !character.is_alphanumeric())
        .filter(|word| !word.is_empty());
    words.map(str::to_owned).collect()
}

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|entry| entry == word)
}

impl Column {
    pub fn named(heading: &str) -> Option<Self> {
        Some(match normalise(heading).as_str() {
            "key" | "apikey" | "value" => Self::Key,
            "digest" => Self::Digest,
            "scheme" => Self::Scheme,
            "name" => Self::Name,
            "groupid" => Self::GroupId,
            "externalentityid" => Self::ExternalEntityId,
            "expiresat" => Self::ExpiresAt,
            "enabled" => Self::Enabled,
            _ => return None,
        })
    }

    pub fn duplicate_message(self) -> String {
        let aliases = if self == Self::Key { " (key, api_key and value are synonyms)" } else { "" };
        format!("{self} appears twice{aliases}: choose one with --map")
    }
}

impl StatusKind {
    fn of_word(word: &str) -> Option<Self> {
        let lists = [
            (EXPIRY_WORDS, Self::Expiry),
            (INACTIVE_WORDS, Self::Inactive),
            (ACTIVE_WORDS, Self::Active),
            ("status state", Self::State),
            ("ttl lifetime validity", Self::Lifetime),
        ];
        // Databases fold `isActive` and `revokedAt` to a single lower-case word.
        let forms =
            [Some(word), word.strip_prefix("is"), word.strip_suffix("at"), word.strip_suffix("on")];
        let known = |list: &str| forms.iter().flatten().any(|form| is_in(list, form));
        lists.into_iter().find(|(list, _)| known(list)).map(|(_, status_kind)| status_kind)
    }
}

/// The kind of status that a heading has if `word` is negated in it.
fn opposite_of(word: &str) -> Option<StatusKind> {
    match StatusKind::of_word(word) {
        Some(StatusKind::Active) => Some(StatusKind::Inactive),
        Some(StatusKind::Inactive) => Some(StatusKind::Active),
        Some(_) => Some(StatusKind::Unclear),
        None => is_in(WEAK_ACTIVE_WORDS, word).then_some(StatusKind::Inactive),
    }
}

/// Splits a word such as `isnotactive` or `unapproved` into its negation and its status word.
fn split_negation(word: &str) -> Vec<&str> {
    let is_status = |rest: &str| opposite_of(rest).is_some_and(|kind| kind != StatusKind::Unclear);
    let split = NEGATIONS.split(' ').find_map(|negation| {
        let (before, rest) = word.split_once(negation)?;
        let is_first = before.is_empty() || is_in(FILLER_WORDS, before);
        (is_first && is_status(rest)).then_some(vec![negation, rest])
    });
    let split = split.or(word
        .strip_prefix("in")
        .filter(|rest| is_negated_by_in_or_de(rest))
        .map(|rest| vec!["in", rest]));
    // `inactive` is a status word in its own right.
    split.filter(|_| StatusKind::of_word(word).is_none()).unwrap_or(vec![word])
}

/// Whether `in` or `de` negates this word. Before any other, it is a preposition.
fn is_negated_by_in_or_de(word: &str) -> bool {
    is_in("active activated valid activo aktiv actif", word)
}

/// Classifies a heading that negates a status. It is understood only if it has one negation, then
/// one status word, and otherwise nothing but filler.
fn negated_status(heading: &str) -> Option<HeadingRole> {
    let words = words(&heading.replace(['!', '¬'], " not "));
    let mut words: Vec<&str> = words.iter().flat_map(|word| split_negation(word)).collect();
    // A final `no` abbreviates "number".
    words.pop_if(|last| *last == "no");
    let negates = |(index, word): (usize, &&str)| {
        is_in(NEGATIONS, word)
            || is_in(OTHER_NEGATIONS, word)
            || (is_in("in de", word)
                && words.get(index + 1).is_some_and(|next| is_negated_by_in_or_de(next)))
    };
    if !words.iter().enumerate().any(negates) || is_history(&words) {
        return None;
    }
    let opposite = words.iter().find_map(|word| opposite_of(word))?;
    words.retain(|word| {
        opposite_of(word).is_some() || !(is_in(FILLER_WORDS, word) || is_in("longer t", word))
    });
    let status_kind = match words[..] {
        ["not", _] => opposite,
        // False under `no_delete` or `unblocked` need not mean that the key is inactive.
        _ if opposite == StatusKind::Active => StatusKind::Unclear,
        [negation, _] if is_in(NEGATIONS, negation) || is_in("in de", negation) => opposite,
        _ => StatusKind::Unclear,
    };
    Some(HeadingRole::Status { status_kind, is_certain: status_kind != StatusKind::Unclear })
}

/// Headings like `last_active` and `status_changed_at` record history, not the current status.
fn is_history(words: &[impl AsRef<str>]) -> bool {
    words.first().is_some_and(|first| first.as_ref() == "last")
        || words.iter().any(|word| is_in("changed updated", word.as_ref()))
}

impl HeadingRole {
    /// For a status column, returns its kind and whether it is certain to be about the key.
    pub fn status_kind(self) -> Option<(StatusKind, bool)> {
        match self {
            Self::Column(Column::Enabled) => Some((StatusKind::Active, true)),
            Self::Column(Column::ExpiresAt) => Some((StatusKind::Expiry, true)),
            Self::Status { status_kind, is_certain } => Some((status_kind, is_certain)),
            _ => None,
        }
    }

    pub fn of(heading: &str) -> Self {
        if let Some(role) = negated_status(heading).or(Column::named(heading).map(Self::Column)) {
            return role;
        }
        let (normalised, words) = (normalise(heading), words(heading));
        let certain = |status_kind| Self::Status { status_kind, is_certain: true };
        match normalised.as_str() {
            "allowedmodels" => return Self::PolicyField(PolicyField::AllowedModels),
            "ratelimits" => return Self::PolicyField(PolicyField::RateLimits),
            "usagelimits" => return Self::PolicyField(PolicyField::UsageLimits),
            "budgets" => return Self::PolicyField(PolicyField::Budgets),
            "groupname" => return Self::PolicyField(PolicyField::GroupName),
            "groupmodels" => return Self::PolicyField(PolicyField::GroupModels),
            "groupbudgets" => return Self::PolicyField(PolicyField::GroupBudgets),
            "notcarried" => return Self::PolicyField(PolicyField::NotCarried),
            "unknown" => return Self::PolicyField(PolicyField::Unknown),
            "validto" | "notafter" | "expiredtime" | "expiredat" | "effectiveto" | "dateto"
            | "todate" => return certain(StatusKind::Expiry),
            "allowed" | "isallowed" | "authorized" | "hasaccess" | "iscurrent" | "activo"
            | "aktiv" | "actif" => return certain(StatusKind::Active),
            "onhold" => return certain(StatusKind::Inactive),
            "expiresin" | "expirein" => return certain(StatusKind::Lifetime),
            "validfrom" | "notbefore" | "nbf" | "startsat" | "activatesat" | "activefrom"
            | "activatedat" | "approvedat" | "enabledat" => return certain(StatusKind::Start),
            "start" | "prefix" | "keyprefix" | "keystart" | "last4" | "lastfour" | "keyhint" => {
                return Self::KeyExcerpt;
            }
            "salt" | "iv" | "hashed" | "ishashed" | "encrypted" | "isencrypted" | "algorithm"
            | "hashalgorithm" | "hashalgo" | "hashtype" => return Self::HashMetadata,
            _ => {}
        }
        let Some(last) = words.last() else { return Self::Other };
        let is_significant = |word: &&String| words.len() == 1 || !is_in(FILLER_WORDS, word);
        let significant: Vec<&String> = words.iter().filter(is_significant).collect();
        // In `revoked_status`, true means revoked, so `status` yields to any other status word.
        let kinds = words.iter().rev().filter_map(|word| StatusKind::of_word(word));
        let status_kind = kinds.min_by_key(|kind| *kind == StatusKind::State);
        // `approved_by` and `active_since` are history too.
        let is_history = is_history(&words)
            || (status_kind == Some(StatusKind::Active) && is_in("by since", last));
        let noun = normalised.trim_end_matches(char::is_numeric);
        match status_kind {
            Some(status_kind) if !is_history => {
                Self::Status { status_kind, is_certain: significant.len() <= 1 }
            }
            _ if noun.ends_with("key") || noun.ends_with("keys") => Self::SecondKey,
            _ if ["secret", "token", "password", "plaintext"]
                .iter()
                .any(|end| noun.ends_with(end)) =>
            {
                Self::OtherSecret
            }
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_are_split_into_words_in_any_naming_style() {
        for (heading, expected) in [
            ("revoked_at", "revoked at"),
            ("isActive", "is active"),
            ("Expiration Date", "expiration date"),
            ("API_KEY", "api key"),
            ("last4", "last 4"),
            (" - ", ""),
        ] {
            assert_eq!(words(heading).join(" "), expected, "{heading}");
        }
    }

    #[test]
    fn defined_columns_match_ignoring_case_and_punctuation() {
        for (heading, expected) in [
            ("key", Some(Column::Key)),
            ("API Key", Some(Column::Key)),
            ("Value", Some(Column::Key)),
            ("digest", Some(Column::Digest)),
            ("scheme", Some(Column::Scheme)),
            ("NAME", Some(Column::Name)),
            ("group-id", Some(Column::GroupId)),
            ("externalEntityId", Some(Column::ExternalEntityId)),
            ("expires_at", Some(Column::ExpiresAt)),
            ("Enabled ", Some(Column::Enabled)),
            ("key_id", None),
            ("token", None),
            ("", None),
        ] {
            assert_eq!(Column::named(heading), expected, "{heading}");
        }
    }

    #[test]
    fn status_headings_are_certain_unless_other_words_qualify_them() {
        use StatusKind::{Active, Expiry, Inactive, Lifetime, Start, State};
        for (headings, kind, is_certain) in [
            ("enabled is_active isActive isactive user_active has_access aktiv", Active, true),
            ("revoked deleted_at revokedat is_blocked on_hold", Inactive, true),
            ("status key_state", State, true),
            ("expires_at expires expiry_date valid_until not_after expired_time", Expiry, true),
            ("ttl expires_in", Lifetime, true),
            ("valid_from nbf activated_at", Start, true),
            ("mfa_enabled", Active, false),
            ("revoked_by team_blocked", Inactive, false),
            ("billing_status", State, false),
            ("trial_ends_at", Expiry, false),
        ] {
            for heading in headings.split(' ') {
                let found = HeadingRole::of(heading).status_kind();
                assert_eq!(found, Some((kind, is_certain)), "{heading}");
            }
        }
    }

    #[test]
    fn a_negated_status_is_inverted_or_unclear() {
        use StatusKind::{Active, Inactive, Unclear};
        for (headings, kind, is_certain) in [
            ("not_active is_not_active no_longer_valid isNotEnabled key_not_valid", Inactive, true),
            (
                "notactive ISNOTACTIVE nolongervalid non-active isn't_active !enabled",
                Inactive,
                true,
            ),
            ("inactive inActive in_valid inaktiv unapproved disallowed no_access", Inactive, true),
            ("not_revoked notdeleted not_expired not_inactive", Active, true),
            ("mfa_not_enabled revoked_or_not valid_not not_active_status", Unclear, false),
            (
                "never_expires no_expiry not_valid_before never_activated no_delete unblocked",
                Unclear,
                false,
            ),
            ("revoked_status", Inactive, false),
        ] {
            for heading in headings.split(' ') {
                let found = HeadingRole::of(heading).status_kind();
                assert_eq!(found, Some((kind, is_certain)), "{heading}");
            }
        }
        for heading in ["notes", "account_no", "no_reply", "unit", "index", "last_inactive"] {
            assert_eq!(HeadingRole::of(heading), HeadingRole::Other, "{heading}");
        }
    }

    #[test]
    fn other_headings_are_classified_by_their_relation_to_the_key() {
        for (headings, expected) in [
            ("allowed_models allowedModels", HeadingRole::PolicyField(PolicyField::AllowedModels)),
            ("rate_limits", HeadingRole::PolicyField(PolicyField::RateLimits)),
            ("usage_limits", HeadingRole::PolicyField(PolicyField::UsageLimits)),
            ("not_carried", HeadingRole::PolicyField(PolicyField::NotCarried)),
            ("unknown", HeadingRole::PolicyField(PolicyField::Unknown)),
            ("secondary_key key2 apiKeys", HeadingRole::SecondKey),
            ("secret access_token password", HeadingRole::OtherSecret),
            ("salt is_hashed hash_algorithm", HeadingRole::HashMetadata),
            ("prefix last4 start", HeadingRole::KeyExcerpt),
            // These contain a status word, but record history.
            ("last_active approved_by active_since status_changed_at", HeadingRole::Other),
            ("id created_at plan sender -", HeadingRole::Other),
        ] {
            for heading in headings.split(' ') {
                assert_eq!(HeadingRole::of(heading), expected, "{heading}");
            }
        }
    }
}
