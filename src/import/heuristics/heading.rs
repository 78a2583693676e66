//! What a column's heading says about it.

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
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

/// A column that holds a list about what restricts the key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Term {
    AllowedModels,
    RateLimits,
    UsageLimits,
    NotCarried,
    Unknown,
}

impl Term {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// How a column bears on whether a key works.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// `is_active`
    Alive,
    /// `revoked`, `deleted_at`
    Dead,
    /// `status`
    State,
    /// `expires`
    End,
    /// `ttl`, where a number has no known start.
    Lifetime,
    /// `valid_from`
    Start,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Column(Column),
    Term(Term),
    /// Not sure if other words qualify it: `mfa_enabled` may or may not be about the key.
    Status {
        signal: Signal,
        is_sure: bool,
    },
    /// `secondary_key`
    SecondKey,
    /// `secret`, which may be the real key.
    Rival,
    /// `salt` or `encrypted`, which would make the key a hash or ciphertext.
    Cipher,
    /// `prefix` or `last4`, which has to be part of the key.
    Excerpt,
    Other,
}

const ALIVE: &str = "enabled enable active activated valid live approved usable";
const DEAD: &str = "revoked revoke revocation disabled disable deleted delete deletion del blocked \
    suspended banned archived inactive expired cancelled canceled deactivated locked paused removed \
    invalid invalidated terminated frozen compromised leaked dead retired discarded trashed destroyed \
    blacklisted denylisted denied closed rejected deactivation termination suspension cancellation \
    superseded purged quarantined withdrawn void voided killed obsolete";
const END: &str = "expires expire expiry expiration expiring exp expirydate expirationdate expiretime \
    validuntil validto notafter until till thru end ends ended enddate deadline sunset eol cutoff";
const FILLER: &str = "is was has key api apikey token user account at on date time datetime timestamp \
    ts dt utc ms m unix epoch flag valid";

/// A heading without its case, spaces and punctuation.
pub fn plain(heading: &str) -> String {
    heading.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// In lower case, from snake case, camel case or plain words.
fn words(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for letter in heading.chars() {
        if after_lower && !letter.is_lowercase() {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
        after_lower = letter.is_lowercase();
    }
    let words = spaced.split(|mark: char| !mark.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_owned).collect()
}

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|entry| entry == word)
}

impl Column {
    pub fn named(heading: &str) -> Option<Self> {
        Some(match plain(heading).as_str() {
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

    pub fn twice(self) -> String {
        let aliases = if self == Self::Key { " (key, api_key and value all name it)" } else { "" };
        format!("{self} is given twice{aliases}: choose one with --map")
    }
}

impl Signal {
    fn of_word(word: &str) -> Option<Self> {
        let lists = [
            (END, Self::End),
            (DEAD, Self::Dead),
            (ALIVE, Self::Alive),
            ("status state", Self::State),
            ("ttl lifetime validity", Self::Lifetime),
        ];
        // Databases fold `isActive` and `revokedAt` to one word.
        let forms =
            [Some(word), word.strip_prefix("is"), word.strip_suffix("at"), word.strip_suffix("on")];
        let known = |list: &str| forms.iter().flatten().any(|form| is_in(list, form));
        lists.into_iter().find(|(list, _)| known(list)).map(|(_, signal)| signal)
    }
}

impl Role {
    /// For a status, whether the heading alone says that it is about the key.
    pub fn signal(self) -> Option<(Signal, bool)> {
        match self {
            Self::Column(Column::Enabled) => Some((Signal::Alive, true)),
            Self::Column(Column::ExpiresAt) => Some((Signal::End, true)),
            Self::Status { signal, is_sure } => Some((signal, is_sure)),
            _ => None,
        }
    }

    pub fn of(heading: &str) -> Self {
        if let Some(column) = Column::named(heading) {
            return Self::Column(column);
        }
        let (whole, words) = (plain(heading), words(heading));
        let sure = |signal| Self::Status { signal, is_sure: true };
        match whole.as_str() {
            "allowedmodels" => return Self::Term(Term::AllowedModels),
            "ratelimits" => return Self::Term(Term::RateLimits),
            "usagelimits" => return Self::Term(Term::UsageLimits),
            "notcarried" => return Self::Term(Term::NotCarried),
            "unknown" => return Self::Term(Term::Unknown),
            "validto" | "notafter" | "expiredtime" | "expiredat" | "effectiveto" | "dateto"
            | "todate" => return sure(Signal::End),
            "allowed" | "isallowed" | "authorized" | "hasaccess" | "iscurrent" | "activo"
            | "aktiv" | "actif" => return sure(Signal::Alive),
            "onhold" => return sure(Signal::Dead),
            "expiresin" | "expirein" => return sure(Signal::Lifetime),
            "validfrom" | "notbefore" | "nbf" | "startsat" | "activatesat" | "activefrom"
            | "activatedat" | "approvedat" | "enabledat" => return sure(Signal::Start),
            "start" | "prefix" | "keyprefix" | "keystart" | "last4" | "lastfour" | "keyhint" => {
                return Self::Excerpt;
            }
            "salt" | "iv" | "hashed" | "ishashed" | "encrypted" | "isencrypted" | "algorithm"
            | "hashalgorithm" | "hashalgo" | "hashtype" => return Self::Cipher,
            _ => {}
        }
        let (Some(first), Some(last)) = (words.first(), words.last()) else { return Self::Other };
        let is_telling = |word: &&String| words.len() == 1 || !is_in(FILLER, word);
        let telling: Vec<&String> = words.iter().filter(is_telling).collect();
        let signal = words.iter().rev().find_map(|word| Signal::of_word(word));
        // `last_active` and `approved_by` record what once happened.
        let is_history = first == "last"
            || words.iter().any(|word| is_in("changed updated", word))
            || (signal == Some(Signal::Alive) && is_in("by since", last));
        let noun = whole.trim_end_matches(char::is_numeric);
        match signal {
            Some(signal) if !is_history => Self::Status { signal, is_sure: telling.len() <= 1 },
            _ if noun.ends_with("key") || noun.ends_with("keys") => Self::SecondKey,
            _ if ["secret", "token", "password", "plaintext"]
                .iter()
                .any(|end| noun.ends_with(end)) =>
            {
                Self::Rival
            }
            _ => Self::Other,
        }
    }
}
