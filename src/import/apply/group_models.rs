//! Finds models that are in a key's `allowed_models` but not in its group, and so cannot be called.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use tokio::sync::OnceCell;

use crate::client::{Client, ClientError, Retry};
use crate::domain::id::GroupId;

type Slugs = Rc<BTreeSet<String>>;

#[derive(Default)]
pub struct GroupModels {
    /// Each group is fetched once, by the first row that needs it.
    by_group: RefCell<HashMap<String, Rc<OnceCell<Slugs>>>>,
    /// Interns the sets of slugs, since most groups have the same ones.
    distinct: RefCell<HashSet<Slugs>>,
}

impl GroupModels {
    pub async fn missing_from_group<'a>(
        &self,
        client: &Client,
        retry: &Retry,
        group: &GroupId,
        allowed: &'a [String],
    ) -> Result<Vec<&'a str>, ClientError> {
        let cell = self.by_group.borrow_mut().entry(group.to_string()).or_default().clone();
        let slugs = cell.get_or_try_init(async || {
            let models = retry.run(|| client.get_group(group)).await?.effective_models;
            Ok::<_, ClientError>(self.intern(models.into_iter().map(|model| model.slug).collect()))
        });
        let slugs = slugs.await?;
        Ok(allowed.iter().map(String::as_str).filter(|slug| !slugs.contains(*slug)).collect())
    }

    fn intern(&self, slugs: BTreeSet<String>) -> Slugs {
        let mut distinct = self.distinct.borrow_mut();
        let shared = distinct.get(&slugs).cloned().unwrap_or_else(|| Rc::new(slugs));
        distinct.insert(shared.clone());
        shared
    }
}
