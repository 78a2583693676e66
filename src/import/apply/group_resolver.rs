//! Resolves each row's group, and creates missing groups under `--create-groups`.

use std::cell::Cell;
use std::collections::HashMap;

use tokio::sync::OnceCell;

use crate::client::{Client, ClientError, Retry};
use crate::domain::group::Model;
use crate::domain::id::GroupId;
use crate::import::plan::ImportOptions;
use crate::import::rows::row::{GroupRef, Row};
use crate::wire::error::Code;
use crate::wire::group::Metadata;
use crate::wire::group_request::{NewGroup, NewHierarchy};

pub struct GroupResolver<'a> {
    client: &'a Client,
    retry: &'a Retry,
    /// The parent for created groups. `None` without `--create-groups`.
    parent: Option<&'a GroupId>,
    inherit_models: bool,
    /// The models of a created group that does not inherit: the parent's slugs, without limits.
    models: OnceCell<Vec<Model>>,
    /// Each external id is looked up once, by the first row that needs it.
    by_external_id: HashMap<&'a str, OnceCell<Option<GroupId>>>,
    pub created: Cell<usize>,
}

impl<'a> GroupResolver<'a> {
    pub fn new(
        client: &'a Client,
        retry: &'a Retry,
        rows: &'a [Row],
        options: &'a ImportOptions,
    ) -> Self {
        let mut by_external_id = HashMap::new();
        for row in rows {
            if let Some(GroupRef::External(id)) = &row.group_ref {
                by_external_id.insert(id.as_str(), OnceCell::new());
            }
        }
        let parent = options.group.as_ref().filter(|_| options.create_groups);
        Self {
            client,
            retry,
            parent,
            inherit_models: options.inherit_models,
            models: OnceCell::new(),
            by_external_id,
            created: Cell::new(0),
        }
    }

    pub async fn resolve(&self, group_ref: &GroupRef) -> Result<Option<GroupId>, ClientError> {
        let external_id = match group_ref {
            GroupRef::Id(id) => return Ok(Some(id.clone())),
            GroupRef::External(id) => id.as_str(),
        };
        let Some(cell) = self.by_external_id.get(external_id) else { return Ok(None) };
        let found =
            cell.get_or_try_init(async || match (self.look_up(external_id).await?, self.parent) {
                (None, Some(parent)) => self.create(external_id, parent).await,
                (found, _) => Ok(found),
            });
        Ok(found.await?.clone())
    }

    async fn look_up(&self, external_id: &str) -> Result<Option<GroupId>, ClientError> {
        self.retry.run(|| self.client.find_group(external_id)).await
    }

    async fn create(
        &self,
        external_id: &str,
        parent: &GroupId,
    ) -> Result<Option<GroupId>, ClientError> {
        let models = self.models.get_or_try_init(async || {
            if self.inherit_models {
                return Ok(Vec::new());
            }
            let parent = self.retry.run(|| self.client.get_group(parent)).await?;
            let slugs = parent.effective_models.into_iter().map(|model| model.slug);
            let unlimited =
                |slug| Model { slug, rate_limits: Vec::new(), usage_limits: Vec::new() };
            Ok::<_, ClientError>(slugs.map(unlimited).collect())
        });
        let request = NewGroup {
            inherit_models: self.inherit_models.then_some(true),
            metadata: Metadata { name: None, external_entity_id: external_id.to_owned() },
            models: models.await?,
            hierarchy: NewHierarchy {
                limit_enforcement: None,
                parent_group_id: Some(parent.to_string()),
            },
            prices: Vec::new(),
            budgets: Vec::new(),
            enabled: None,
        };
        match self.retry.run(|| self.client.create_group(&request)).await {
            Ok(group) => {
                self.created.set(self.created.get() + 1);
                Ok(Some(group.id))
            }
            // An earlier attempt succeeded, or a concurrent import created the group.
            Err(failure) if failure.code() == Some(Code::ExternalIdTaken) => {
                self.look_up(external_id).await
            }
            Err(failure) => Err(failure),
        }
    }

    /// With `--create-groups`, returns the resolved groups that are not under the parent. External
    /// ids share one namespace, so user 1 of this export may have matched user 1 of another system.
    pub fn outside_parent(&self) -> Vec<&GroupId> {
        let found = self.by_external_id.values().filter_map(|cell| cell.get()?.as_ref());
        found.filter(|group| self.parent.is_some_and(|parent| !group.is_within(parent))).collect()
    }

    /// Returns the groups whose keys should all be in the file. A customer whose keys were all
    /// deleted no longer appears in it, so with `--create-groups` this includes every child of the
    /// parent.
    pub async fn covered(&self, rows: &[Row]) -> Result<Vec<GroupId>, ClientError> {
        let mut covered: Vec<GroupId> = self.parent.cloned().into_iter().collect();
        for row in rows {
            match &row.group_ref {
                Some(GroupRef::Id(id)) if covered.last() != Some(id) => covered.push(id.clone()),
                _ => {}
            }
        }
        for (external_id, cell) in &self.by_external_id {
            covered.extend(cell.get_or_try_init(|| self.look_up(external_id)).await?.clone());
        }
        if self.parent.is_some() {
            let all = self.retry.run(|| self.client.list_groups()).await?;
            let children = all
                .into_iter()
                .filter(|group| group.hierarchy.parent_group_id.as_ref() == self.parent);
            covered.extend(children.map(|group| group.id));
        }
        covered.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        covered.dedup();
        Ok(covered)
    }
}
