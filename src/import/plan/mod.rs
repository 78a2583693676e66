//! Settles all that the file alone can: which rows are sent and how, and which are at odds.

mod evidence;
mod preview;

use secrecy::SecretString;

use self::evidence::weigh;
use self::preview::first_rows;
use crate::domain::group::MAX_TEXT_LENGTH;
use crate::domain::id::GroupId;
use crate::domain::key::{
    ApiKey, Fingerprint, InvalidKey, MAX_ADOPTED_LENGTH, MAX_NAME_LENGTH, MIN_HASHED_LENGTH,
    Restrictions, adopted_key_appears_in, shannon_entropy,
};
use crate::domain::prefix::PREFIX_LENGTH;
use crate::import::read::Read;
use crate::import::read::report::{Remark, Report};
use crate::import::read::row::{Action, Row, Secret, Target};

/// A few keys may share a prefix by chance, and then the first is registered. If more than this
/// many do, their system gives all keys the same start, and none of them is registered.
const MOST_BY_ACCIDENT: usize = 10;
const MIN_ENTROPY_TO_ADOPT: f64 = 2.0;

pub struct Options {
    /// For rows that name no group, and the parent of those that are made.
    pub group: Option<GroupId>,
    /// Whether a row's `external_entity_id` chooses its group.
    pub uses_owners: bool,
    pub adopts: bool,
    pub creates_groups: bool,
    /// Whether the groups that are made follow their parent's models.
    pub inherits_models: bool,
    pub carries_limits: bool,
    pub syncs: bool,
    /// Whether the live keys that the file lacks are listed.
    pub lists_missing: bool,
    /// A key that is known to work.
    pub expected: Option<SecretString>,
}

impl Options {
    /// The models and limits that this run gives the row's key.
    pub fn limits_of<'a>(&self, row: &'a Row) -> Option<&'a Restrictions> {
        row.restrictions().filter(|_| self.carries_limits)
    }
}

pub struct Plan {
    /// In file order, dead ones too. No two live ones are the same key or claim one prefix.
    pub rows: Vec<Row>,
    /// Rows that say again what a live one of `rows` says. They are sent after it.
    pub repeats: Vec<Row>,
    pub report: Report,
}

impl Plan {
    pub fn new(read: Read, options: &Options) -> Self {
        let (mut rows, mut report) = weigh(read, options.expected.as_ref());
        rows.retain_mut(|row| {
            let own = row
                .target
                .take()
                .filter(|target| options.uses_owners || matches!(target, Target::Id(_)));
            row.target = own.or_else(|| options.group.clone().map(Target::Id));
            let checked = check(row, options);
            checked.map_err(|message| report.fail(row.place, row.prefix(), message)).is_ok()
        });
        let mut plan = Self { rows, repeats: Vec::new(), report };
        plan.settle_twins(options);
        plan.settle_prefixes(options.adopts);
        plan
    }

    pub fn live(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| row.action != Action::Skip)
    }

    /// Fills in the report with what would be done.
    pub fn rehearse(&mut self, options: &Options) {
        self.report.ready = Some(self.live().count());
        self.report.already_present = self.repeats.len();
        self.report.first_rows = first_rows(&self.rows);
        for row in &self.rows {
            if row.action == Action::Skip {
                self.report.skip(row.place, row.prefix());
            } else {
                self.report.arrive(row, row.action);
                self.report
                    .not_carried
                    .add(row, options.limits_of(row).unwrap_or(&Restrictions::default()));
            }
        }
    }

    /// A file may list one key several times. If any of its rows is disabled or expired, the key is
    /// not imported. Otherwise the first paused row or else the first row decides,
    /// and a later one that disagrees with it fails.
    fn settle_twins(&mut self, options: &Options) {
        self.rows.sort_by_cached_key(|row| {
            (row.secret.identity(), row.action != Action::Skip, row.paused().is_none())
        });
        let mut first = None;
        let mut objections = Vec::with_capacity(self.rows.len());
        for row in &self.rows {
            let identity = row.secret.identity();
            match first {
                Some((known, first)) if known == identity && row.action != Action::Skip => {
                    objections.push(Some(objection(first, row, options)));
                }
                _ => {
                    first = Some((identity, row));
                    objections.push(None);
                }
            }
        }
        let mut kept = objections.iter();
        let twins = self.rows.extract_if(.., |_| kept.next().is_some_and(Option::is_some));
        for (row, objection) in twins.zip(objections.iter().flatten()) {
            match objection {
                Some(message) => self.report.fail(row.place, row.prefix(), message.clone()),
                None => self.repeats.push(row),
            }
        }
    }

    fn settle_prefixes(&mut self, adopts: bool) {
        let total = self.live().count();
        self.rows.sort_unstable_by(|a, b| (start(a), a.place).cmp(&(start(b), b.place)));
        let mut refused = Vec::new();
        for rivals in self.rows.chunk_by_mut(|a, b| start(a).is_some() && start(a) == start(b)) {
            let count = rivals.len();
            let is_by_design = count > MOST_BY_ACCIDENT || (count > 2 && count == total);
            let Some((first, others)) = rivals.split_first_mut().filter(|_| count > 1) else {
                continue;
            };
            if adopts {
                others
                    .iter_mut()
                    .chain(is_by_design.then_some(first))
                    .for_each(|row| row.action = Action::Adopt);
                continue;
            }
            refused.extend(others.iter().map(|row| row.place));
            if is_by_design {
                refused.push(first.place);
                self.report.failed += count;
                self.report.problems.push(shared_start(first, count));
                continue;
            }
            for row in others {
                let message = format!(
                    "its prefix collides with a different key's on {}: use --adopt",
                    first.place
                );
                self.report.fail(row.place, row.prefix(), message);
            }
        }
        refused.sort_unstable();
        self.rows.retain(|row| refused.binary_search(&row.place).is_err());
        self.rows.sort_unstable_by_key(|row| row.place);
    }
}

/// The prefix that the row would claim by being registered.
fn start(row: &Row) -> Option<&str> {
    let key = row.secret.key().filter(|_| row.action == Action::Register)?;
    key.get(..key.char_indices().nth(PREFIX_LENGTH)?.0)
}

fn objection(first: &Row, twin: &Row, options: &Options) -> Option<String> {
    let difference = if first.action == Action::Skip {
        "has this key as disabled or expired"
    } else if first.paused().is_some() && twin.paused().is_none() {
        "has this key as paused"
    } else if options.limits_of(first) != options.limits_of(twin) {
        "gives this key other limits"
    } else if first.target != twin.target {
        "puts this key in another group"
    } else if first.expires_at != twin.expires_at {
        "gives this key another expiry"
    } else {
        return None;
    };
    Some(format!("{} {difference}", first.place))
}

/// The server's rules. A key that only adopting can take is marked for that.
fn check(row: &mut Row, options: &Options) -> Result<(), String> {
    if row.action == Action::Skip {
        return Ok(());
    }
    let owner = match &row.target {
        Some(Target::External(id)) => Some(id),
        _ => None,
    };
    let holds_secret = |text: &String| match &row.secret {
        Secret::Key(_) => {
            row.secret.key().is_some_and(|key| key.len() >= MIN_HASHED_LENGTH && text.contains(key))
        }
        Secret::Digest(digest) => {
            adopted_key_appears_in(digest.scheme(), &Fingerprint::of_digest(digest).hash, text)
        }
    };
    if row.name.as_ref().is_some_and(|name| name.chars().count() > MAX_NAME_LENGTH) {
        return Err(format!("name is longer than {MAX_NAME_LENGTH} characters"));
    } else if owner.is_some_and(|id| id.chars().count() > MAX_TEXT_LENGTH || holds_secret(id)) {
        return Err(format!(
            "external_entity_id must have at most {MAX_TEXT_LENGTH} characters, and not contain the key"
        ));
    } else if row.name.as_ref().is_some_and(holds_secret) {
        return Err(InvalidKey::ContainedInName.to_string());
    }

    if let Some(terms) = row.terms.as_ref().filter(|_| options.carries_limits) {
        if let Some((_, cause)) = terms.refused.first() {
            return Err(cause.clone());
        } else if terms.restrictions.allowed_models.iter().flatten().any(holds_secret) {
            return Err("allowed_models must not contain the key".to_owned());
        }
    }

    let Some(key) = row.secret.key() else { return Ok(()) };
    let Err(rule) = ApiKey::validate(key.into(), None) else { return Ok(()) };
    if row.secret.digest().is_none() || shannon_entropy(key) < MIN_ENTROPY_TO_ADOPT {
        return Err(format!(
            "{rule}. Even --adopt needs {MIN_HASHED_LENGTH} to {MAX_ADOPTED_LENGTH} characters of \
             {MIN_ENTROPY_TO_ADOPT} bits each"
        ));
    }
    if !options.adopts {
        return Err(format!("{rule}: use --adopt"));
    }
    row.action = Action::Adopt;
    Ok(())
}

fn shared_start(first: &Row, count: usize) -> Remark {
    let message = format!(
        "{count} keys start with the same 16 characters, so none of them is imported: that prefix \
         is how a registered key is looked up. Use --adopt to take them by digest"
    );
    Remark { place: Some(first.place), prefix: first.prefix(), message: message.into() }
}
