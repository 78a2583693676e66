//! What restricted each key in the old system, and does not here.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Serialize, Serializer};

use super::row::{Place, Row};
use super::terms::Terms;
use crate::domain::key::Restrictions;
use crate::import::meaning::heading::Term;

/// One entry for each row that loses anything. The kinds stay in the rows' shared terms.
#[derive(Default)]
pub struct Losses(Vec<Lost>);

struct Lost {
    place: Place,
    terms: Rc<Terms>,
    limits: Box<[Term]>,
}

#[derive(Serialize)]
struct Loss<'a> {
    #[serde(flatten)]
    place: Place,
    what: &'a str,
}

impl Losses {
    /// `held` is what the row's key is held to here.
    pub fn add(&mut self, row: &Row, held: &Restrictions) {
        let Some(terms) = &row.terms else { return };
        let limits: Box<[Term]> = terms.limits_beyond(held).collect();
        if !limits.is_empty() || !terms.not_carried.is_empty() {
            self.0.push(Lost { place: row.place, terms: terms.clone(), limits });
        }
    }

    /// For a restriction that the file states apart from the keys that it binds.
    pub fn add_apart(&mut self, place: Place, terms: Rc<Terms>) {
        self.0.push(Lost { place, terms, limits: Box::default() });
    }

    pub fn sort(&mut self) {
        self.0.sort_unstable_by_key(|lost| lost.place);
    }

    /// Whether any of it is a limit that Keyward could enforce.
    pub fn has_limits(&self) -> bool {
        self.0.iter().any(|lost| !lost.limits.is_empty())
    }

    /// How many rows lose each kind.
    pub fn by_kind(&self) -> BTreeMap<&str, usize> {
        let mut counts = BTreeMap::new();
        self.each().for_each(|loss| *counts.entry(loss.what).or_default() += 1);
        counts
    }

    fn each(&self) -> impl Iterator<Item = Loss<'_>> {
        self.0.iter().flat_map(|Lost { place, terms, limits }| {
            let others = terms.not_carried.iter().map(String::as_str);
            let limits = limits.iter().map(|limit| limit.name());
            let limits = limits.filter(|name| !terms.not_carried.iter().any(|kind| kind == name));
            others.chain(limits.map(|name| name as &str)).map(|what| Loss { place: *place, what })
        })
    }
}

impl Serialize for Losses {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.each())
    }
}
